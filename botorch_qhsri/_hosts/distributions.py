"""Optuna's distributions as a named space.

Values are in Optuna's internal form: floats, with a category as its position.
"""

import math
from collections.abc import Mapping

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from botorch_qhsri._checks import show
from botorch_qhsri._hosts.branches import levels
from botorch_qhsri._problem.conditions import Conditions
from botorch_qhsri._problem.named import Choice, NamedSpace, Parameter, Range
from botorch_qhsri._problem.parameters import MAX_LISTED, largest_integer

_TRIES = 2**13  # of 64-bit integers, a float holds one in 2**11


def read_space(distributions: Mapping[str, BaseDistribution], conditions: Conditions) -> NamedSpace:
    """The named space of Optuna's distributions."""
    parameters: dict[str, Parameter] = {}
    for name, given in distributions.items():
        if isinstance(given, CategoricalDistribution):
            parameters[name] = Choice(levels(given))
        elif isinstance(given, IntDistribution) and any(name in c for c in conditions.values()):
            parameters[name] = Choice(levels(given), ordered=True, log=given.log)
        elif isinstance(given, FloatDistribution | IntDistribution):
            integer, step = isinstance(given, IntDistribution), given.step
            if isinstance(given, IntDistribution) and _is_huge(given):
                is_coarse = given.high - given.low < MAX_LISTED * given.step
                integer, step = False, step if is_coarse else None
            try:
                parameters[name] = Range(given.low, given.high, given.log, integer, step)
            except ValueError as error:
                raise ValueError(f"Parameter {name!r}: {error}.") from error
        else:
            raise TypeError(f"Parameter {name!r} needs an Optuna distribution, got {show(given)}.")
    return NamedSpace(parameters, conditions=conditions)


def storable(value: float, own: BaseDistribution) -> float:
    """`value`, or for huge integers one nearby that is still in `own` once it is a float."""
    if not isinstance(own, IntDistribution) or not _is_huge(own):
        return value
    steps = (own.high - own.low) // own.step
    position = min(max((round(value) - own.low + own.step // 2) // own.step, 0), steps)
    inwards = 1 if 2 * position < steps else -1
    stride = inwards * (int(math.ulp(value)) // own.step | 1)
    for k in range(position, position + _TRIES * stride, stride):
        near = float(own.low + k * own.step)
        if own._contains(near) and (int(near) - own.low) % own.step == 0:
            return near
    return value  # Optuna refuses it, and asks for an independent draw


def _is_huge(own: IntDistribution) -> bool:
    return max(-own.low, own.high) > largest_integer(own.log)
