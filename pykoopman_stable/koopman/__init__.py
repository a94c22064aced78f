"""Private: the public models, and the results of their calls."""
