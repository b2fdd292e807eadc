"""Dense, sparse and Dask matrices, read a few rows at a time."""
