"""Estimators for start-stop data: failure times, and treatment in continuous time."""
