"""The structural nested failure time model."""
