"""What each satellite can give each station as it passes: orbits and links together."""
