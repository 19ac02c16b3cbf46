"""The speed table: our kernels and whole jobs beside the peers, in one run."""
