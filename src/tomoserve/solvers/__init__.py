"""Iterations over an operator, written once for NumPy and CuPy arrays."""
