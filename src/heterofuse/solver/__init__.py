"""Step 4, solve: minimise the objective. Arrays in, arrays out."""
