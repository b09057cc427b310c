"""Loss to follow-up and competing events: builders, traced models and checks."""
