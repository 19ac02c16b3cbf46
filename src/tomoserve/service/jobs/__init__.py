"""A job's life in the service: submission, leases, events, results and removal."""
