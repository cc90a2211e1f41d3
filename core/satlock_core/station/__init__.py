"""A ground station's part in claims and deliveries, with no socket and no clock."""
