"""A worker's hardware: testing GPUs, and dividing the host among processes."""
