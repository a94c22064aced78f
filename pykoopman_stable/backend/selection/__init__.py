"""Private: choosing the rank and the horizon."""
