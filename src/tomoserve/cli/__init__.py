"""The tomoserve command."""
