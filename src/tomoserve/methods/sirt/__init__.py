"""The simultaneous iterative reconstruction technique."""
