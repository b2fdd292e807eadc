"""One checked, labelled table in memory."""
