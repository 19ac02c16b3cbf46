"""What the iterative methods share."""
