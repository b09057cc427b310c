"""What the estimators that adjust a randomised trial for switching share."""
