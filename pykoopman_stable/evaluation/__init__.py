"""Private: how a fitted model does on data: scores, intervals and modes."""
