"""Formats in which a camera saves one image a file."""
