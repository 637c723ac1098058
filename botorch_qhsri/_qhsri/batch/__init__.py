"""From portfolios to any number of rows: distinct designs, or replicates."""
