"""Private: losses of a generator, and their integrators."""
