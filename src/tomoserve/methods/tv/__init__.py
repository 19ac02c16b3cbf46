"""Statistical reconstruction with total variation."""
