"""Private: a state-space model from a past of outputs and inputs."""
