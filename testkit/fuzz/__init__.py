"""Damaged files for the readers, and generated requests for the API."""
