"""Private: our observables, and the host's made safe."""
