"""The search space."""

from botorch_qhsri._problem.space.space import Space

__all__ = ["Space"]
