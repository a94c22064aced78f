"""Private: the options and the data, in the solver's coordinates."""
