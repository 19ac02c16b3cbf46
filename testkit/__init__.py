"""What the tests and the benchmarks share: running services, peers, sample data, fuzzing."""
