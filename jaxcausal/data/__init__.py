"""Panels, episodes, formulas and files: pandas in, arrays out."""
