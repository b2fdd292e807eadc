"""Designed studies: a formula's terms, and their tests."""
