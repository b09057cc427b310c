"""Likelihoods for Y(d) and the covariates given it: Robins (1998), sections 3.4, 4.2 and 9.1."""
