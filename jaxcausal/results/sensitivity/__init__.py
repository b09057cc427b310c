"""Curves and maps over the sensitivity parameters, and their tipping points."""
