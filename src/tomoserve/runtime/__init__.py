"""Runs a job: the pipeline contract, its three steps, the cut into parts, and the report."""
