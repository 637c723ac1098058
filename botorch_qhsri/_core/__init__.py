"""Functions of tensors alone: they know nothing of models or search spaces."""
