"""What the controller keeps on disk, and replaying it."""
