"""The physical world: scenarios, orbits, links and weather. It builds the option table."""
