"""Private: from a record to a fitted model of each kind."""
