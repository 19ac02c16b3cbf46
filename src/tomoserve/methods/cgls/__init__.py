"""Least squares by conjugate gradients."""
