"""Cloud cover from observers' reports: METAR, and NOAA's archives of it and of SYNOP."""
