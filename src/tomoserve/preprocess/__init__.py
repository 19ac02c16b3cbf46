"""From detector readings to line integrals."""
