"""Models that lift the measured states by a dictionary, as EDMD does."""
