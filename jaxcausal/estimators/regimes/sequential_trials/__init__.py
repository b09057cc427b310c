"""Sequential trials: every period in which subjects are eligible starts a trial."""
