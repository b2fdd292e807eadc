"""The inner loops over one chunk."""
