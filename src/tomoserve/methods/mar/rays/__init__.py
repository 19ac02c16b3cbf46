"""`mar` from projections: the measured rays through metal are replaced."""
