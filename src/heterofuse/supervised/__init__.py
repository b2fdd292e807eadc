"""Components that predict an outcome, and the predictions made from them."""
