"""Parallel-beam FBP by Fourier gridding: N^2 log N a slice, where backprojection takes N^3."""
