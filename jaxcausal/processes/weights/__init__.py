"""The weights that the processes give together, and the checks on them."""
