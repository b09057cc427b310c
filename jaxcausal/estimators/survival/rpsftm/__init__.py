"""The rank preserving structural failure time model."""
