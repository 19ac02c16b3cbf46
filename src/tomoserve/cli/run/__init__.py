"""`tomoserve run`."""
