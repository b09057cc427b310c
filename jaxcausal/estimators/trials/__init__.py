"""Trials with dropout: the analyses that protocols name."""
