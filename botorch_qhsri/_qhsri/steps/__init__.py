"""A file for each line of Algorithm 2; `algorithm` calls them in order."""
