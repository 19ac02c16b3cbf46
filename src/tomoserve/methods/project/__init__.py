"""Simulating a scan of a volume."""
