"""The model of staying, which serves both a regime and follow-up."""
