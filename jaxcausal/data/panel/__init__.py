"""A row for each subject and period, and one arm of them as arrays."""
