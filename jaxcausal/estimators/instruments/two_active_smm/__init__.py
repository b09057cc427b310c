"""Structural mean models for two active treatments: Fischer et al. (2011)."""
