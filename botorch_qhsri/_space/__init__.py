"""The search space."""

from botorch_qhsri._space.space import Space

__all__ = ["Space"]
