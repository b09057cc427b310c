"""A trial's mean outcome as randomised, per protocol, weighted or bounded."""
