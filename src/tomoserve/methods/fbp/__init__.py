"""Filtered backprojection, and FDK for a cone beam."""
