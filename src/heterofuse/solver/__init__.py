"""Arrays in, arrays out: the data in row chunks, the start, the MM step and its acceleration."""
