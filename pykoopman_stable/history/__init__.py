"""Models whose state is estimated from past outputs and inputs."""
