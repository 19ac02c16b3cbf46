"""Calling a peer: connections, certificates and tokens, and the search of an archive."""
