"""Structural nested mean and distribution models in discrete time, fitted by g-estimation."""
