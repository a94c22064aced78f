"""Models that obey stated laws exactly: invariants, an energy, no loss."""
