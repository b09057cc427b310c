"""Tables of results as LaTeX."""
