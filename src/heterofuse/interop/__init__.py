"""Saved fits, MuData and MOFA."""
