"""Data files as people save them, read into a DataFrame."""

from jaxcausal.files.reader import read

__all__ = ["read"]
