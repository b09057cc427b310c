"""Fits, and everything computed from one: intervals, sensitivity, posteriors, plots."""
