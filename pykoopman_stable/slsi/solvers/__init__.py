"""Private: minimising a loss over one step, or over many."""
