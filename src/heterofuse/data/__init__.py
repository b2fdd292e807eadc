"""Labelled blocks: reading, checking, aligning, and the labelled record of a fit."""
