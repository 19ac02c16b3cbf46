"""The projector pair, filtered backprojection, and their backends."""
