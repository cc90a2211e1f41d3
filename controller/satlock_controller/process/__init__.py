"""The operating system's side: the socket, the clock and systemd."""
