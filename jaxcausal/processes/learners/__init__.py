"""Machine learning in place of a formula, with cross-fitting."""
