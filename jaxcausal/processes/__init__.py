"""The models of treatment and of loss to follow-up, built here for every estimator."""
