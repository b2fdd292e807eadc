"""Step 7, export: the HTML report, and CSV, MOFA and MuData output."""
