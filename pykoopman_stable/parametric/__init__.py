"""One polynomial family of models over a range of parameters."""
