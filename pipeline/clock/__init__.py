"""Time: steps, zones, fiscal periods, opening hours and holidays."""
