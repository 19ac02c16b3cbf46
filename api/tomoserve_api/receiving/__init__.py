"""What `tomoserve listen` does with an association."""
