"""What the mean and the distribution model in continuous time share."""
