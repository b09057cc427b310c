"""A cohort from linked tables: its subjects, and their dated records."""
