"""Correcting several slices at once on a GPU, so that a call or a wait serves them all."""
