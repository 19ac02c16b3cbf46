"""From readings to line integrals that a reconstruction can trust: one module a correction."""
