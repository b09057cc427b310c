"""Fits to multiply imputed data, combined by Rubin's rules."""
