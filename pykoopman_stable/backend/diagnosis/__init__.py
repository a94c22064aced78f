"""Private: cheap tests, after a fit, of what the data shows and the model lacks."""
