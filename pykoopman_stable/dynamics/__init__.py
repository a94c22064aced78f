"""Private: the kinds of fitted model, behind one interface."""
