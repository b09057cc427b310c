"""Roots, influence functions, resampling and devices. Nothing here knows about causality."""
