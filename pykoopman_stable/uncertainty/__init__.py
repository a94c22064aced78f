"""Forecast intervals and standard errors of any fitted model."""
