"""Step 5, result: the fitted result, with its predictions, summary and saved file."""
