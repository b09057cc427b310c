"""Users' own estimating equations and likelihoods."""
