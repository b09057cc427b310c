"""Formulas: their syntax, the history functions, the restricted mode and design matrices."""
