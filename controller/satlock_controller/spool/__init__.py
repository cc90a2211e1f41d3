"""The controller's end of a spool, which gives the service messages from files."""
