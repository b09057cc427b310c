"""Risks, restricted means and curves of the times that a failure time model predicts."""
