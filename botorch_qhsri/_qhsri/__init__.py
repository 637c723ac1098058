"""Algorithm 2 and its steps: from a model and a request to a batch."""
