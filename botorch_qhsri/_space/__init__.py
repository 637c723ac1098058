"""The search space."""

from botorch_qhsri._space.space import Space

make_space = Space

__all__ = ["Space", "make_space"]
