"""Private: plots of fitted models."""
