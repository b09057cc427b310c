"""Power and sample size, by simulating the trial many times."""
