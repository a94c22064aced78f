"""Optimisation and model selection that several fits share."""
