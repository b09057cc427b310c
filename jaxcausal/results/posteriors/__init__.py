"""Priors on the sensitivity parameters, and the posteriors that they give."""
