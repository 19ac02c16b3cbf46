"""Sparse-view reconstruction with the Chambolle-Lions energy."""
