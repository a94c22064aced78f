"""Private: the stable fit as a pysindy optimizer."""
