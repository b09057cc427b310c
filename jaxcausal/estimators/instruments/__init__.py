"""Randomisation as an instrument."""
