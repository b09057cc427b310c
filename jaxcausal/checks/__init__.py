"""The cautions about data, support, weights and precision."""
