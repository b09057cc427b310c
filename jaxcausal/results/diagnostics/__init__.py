"""Weights, balance and the coefficients of the nuisance models."""
