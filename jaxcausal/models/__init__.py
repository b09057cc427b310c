"""Regressions, laws and Cox models: traced, on arrays alone."""
