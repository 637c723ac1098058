"""Working state that is no part of a node's identity."""

from typing import Any


class Transient:
    """Base of a node's caches, which Ax's copies, comparisons and storage must pass over.

    All instances of a subclass are equal, and a copy or a pickle of one is a new, empty one.
    """

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()
