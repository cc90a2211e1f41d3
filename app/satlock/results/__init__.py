"""The results that plans, runs and evaluations give, and the files that they write."""
