"""Held-out splits, dispersions, and the search for λ."""
