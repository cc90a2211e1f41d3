"""Linear programs, a mission's goals, and how hard a solver tries."""
