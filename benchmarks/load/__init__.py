"""Load on a real service, on loopback: many users, held streams, many stored jobs."""
