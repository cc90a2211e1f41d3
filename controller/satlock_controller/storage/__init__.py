"""The controller's files on disk, and their replay."""
