"""A file for each line of Algorithm 2; `_algorithm` calls them in order."""
