"""Any trajectory: the tables of the general pair, and FBP with per-view corrections."""
