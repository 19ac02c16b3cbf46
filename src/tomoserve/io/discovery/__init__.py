"""Which of an input's arrays is the data, what its axes are, and what goes with it."""
