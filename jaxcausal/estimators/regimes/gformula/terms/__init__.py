"""Formulas and expressions, translated into nodes that compiled code evaluates."""
