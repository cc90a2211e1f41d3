"""What runs and evaluations return, and the files that they write."""
