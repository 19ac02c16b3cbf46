"""Measurements beside peers and papers. Each runs as `python -m benchmarks.<name>`."""
