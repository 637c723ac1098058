"""Methods, the loop that runs them, and the stored results."""
