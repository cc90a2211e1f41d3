"""Flying a controller on each satellite."""
