"""What components mean: their associations with metadata, and their stability."""
