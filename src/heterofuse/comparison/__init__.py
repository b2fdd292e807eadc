"""Methods side by side, and the measures that judge them."""
