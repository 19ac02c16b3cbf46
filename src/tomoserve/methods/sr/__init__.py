"""On-the-fly super-resolution."""
