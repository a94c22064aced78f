"""Private: ``StableKoopman``, its training and its lifting."""
