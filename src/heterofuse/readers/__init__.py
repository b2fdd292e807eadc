"""Step 1, read: files to labelled tables, one module a format."""
