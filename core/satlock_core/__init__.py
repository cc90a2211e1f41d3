"""What every part of SATLOCK shares: options, scoring, plans and the wire."""
