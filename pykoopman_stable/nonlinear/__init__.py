"""Kernels, and nonlinear dynamics that a guard keeps bounded."""
