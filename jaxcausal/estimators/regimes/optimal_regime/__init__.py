"""The best rule for treatment, by backward g-estimation."""
