"""The kinds of outcome. One is chosen from the data, and the estimator and its fit hold it."""
