"""Filtered backprojection, FDK for a circular cone beam, and weighted FBP for a helix."""
