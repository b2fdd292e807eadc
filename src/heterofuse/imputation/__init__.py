"""Missing cells and absent blocks at their expected values: three predictors, blended by cross-validation."""
