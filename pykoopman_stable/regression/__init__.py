"""Private: the two regressors and their scoring."""
