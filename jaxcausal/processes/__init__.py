"""Treatment, loss and the weights for them: for each, its builders, models and checks."""
