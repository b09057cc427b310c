"""The simulation itself, which is compiled: its draws, its periods and its derivatives."""
