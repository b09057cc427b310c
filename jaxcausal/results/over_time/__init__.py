"""Results at any time: curves, restricted means and ratios."""
