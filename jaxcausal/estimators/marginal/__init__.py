"""What the estimators of regime means and marginal structural models share."""
