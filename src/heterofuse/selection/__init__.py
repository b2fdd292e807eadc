"""Step 3, select: choose the penalty strength λ and the starting components."""
