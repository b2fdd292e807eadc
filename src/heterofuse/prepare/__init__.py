"""Step 2, prepare: match samples, choose families, scale features and encode covariates."""
