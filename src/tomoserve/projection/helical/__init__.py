"""Weighted FBP of a helical scan (Stierstorfer et al., Phys. Med. Biol. 49, 2004)."""
