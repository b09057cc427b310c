"""Visits on any day, on their way to a Panel or Episodes."""
