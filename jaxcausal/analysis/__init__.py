"""The solved models of a fit, what is said of each, and how their targets combine."""
