"""qHSRI as a gest-api generator, for libEnsemble, Xopt and Optimas."""

import math
import numbers
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_qhsri._extras import require

require("gest_api", extra="gest")

from gest_api import Generator  # noqa: E402
from gest_api import vocs as standard  # noqa: E402

from botorch_qhsri._checks import as_count, show  # noqa: E402
from botorch_qhsri._errors import NoResultError, TooFewDesignsError  # noqa: E402
from botorch_qhsri._hosts.feed import Feed  # noqa: E402
from botorch_qhsri._loop.state import Design  # noqa: E402
from botorch_qhsri._problem.named import Choice, NamedSpace, Parameter, Range  # noqa: E402
from botorch_qhsri._problem.parameters import is_number, plain  # noqa: E402

__all__ = ["QHSRIGenerator"]


class QHSRIGenerator(Generator):
    """Suggests any number of points from one qHSRI portfolio.

    Points are pending until they are ingested, in any order and grouping.

    Args:
        vocs: continuous and discrete variables, constants, objectives to minimise or maximise,
            and constraints. A continuous variable with an integer `dtype` takes whole numbers.
        noisy: whether two evaluations of one point can differ. Points are then repeated.
        seed: fixes all random choices. None follows `torch.manual_seed`.
        batch_size: points that `suggest` returns when it is given no number.
        num_initial: as in `Optimizer`.
        refit_every: results that a refit waits for. The default grows with the run, from 1.

    Example:
        >>> from gest_api.vocs import VOCS
        >>> vocs = VOCS(variables={"x": [0, 1]}, objectives={"f": "MINIMIZE"})
        >>> generator = QHSRIGenerator(vocs, seed=0)
        >>> for _ in range(3):
        ...     generator.ingest([p | {"f": (p["x"] - 0.3) ** 2} for p in generator.suggest(5)])
        >>> round(generator.best()[0]["x"], 1)
        0.3
    """

    returns_id = True

    def __init__(
        self,
        vocs: standard.VOCS,
        noisy: bool = False,
        seed: int | None = None,
        *,
        batch_size: int = 100,
        num_initial: int | None = None,
        refit_every: int | None = None,
    ) -> None:
        super().__init__(vocs)
        self.vocs, self.batch_size = vocs, as_count("batch_size", batch_size)
        self._outputs = [*vocs.objectives, *vocs.constraints]
        self._suggested: set[int] = set()
        self._has_ingested = False
        self._feed = Feed(
            NamedSpace(
                {name: _read_variable(name, own) for name, own in vocs.variables.items()},
                {name: constant.value for name, constant in vocs.constants.items()},
            ),
            [isinstance(own, standard.MaximizeObjective) for own in vocs.objectives.values()],
            [_read_limits(name, own) for name, own in vocs.constraints.items()],
            refit_every,
            noisy=noisy,
            seed=seed,
            num_initial=num_initial,
        )

    def suggest(self, num_points: int | None = None) -> list[dict]:
        """Exactly `num_points` dicts of the variables, the constants and an `"_id"`.

        Raises:
            TooFewDesignsError: a ValueError, if a finite space has fewer left. Without a number,
                those that are left are returned.
        """
        count = self.batch_size if num_points is None else num_points
        if (count := as_count("num_points", count, minimum=0)) == 0:
            return []
        self._feed.learn()
        points = self._feed.ask(count)
        if num_points is not None and len(points) < count:
            for id in points:
                self._feed.drop(id)
            raise TooFewDesignsError(
                f"num_points={count}, but the variables have only {len(points)} untried points."
            )
        self._suggested.update(points)
        return [{**point, "_id": id} for id, point in points.items()]

    def ingest(self, results: list[dict]) -> None:
        """Take dicts of the variables, objectives and constraints. Other keys are ignored.

        NaN, None or an infinity marks a failure, unless the infinity meets its constraint. Outside
        data has no `"_id"`, and an id that comes again is a further evaluation. If any row is
        refused, none is taken.
        """
        if not isinstance(results, list | tuple) or not all(
            isinstance(r, Mapping) for r in results
        ):
            raise TypeError(f"results must be a list of dicts, got results={show(results)}.")
        designs = self._feed.encode(results)
        outputs = [self._read_outputs(i, row) for i, row in enumerate(results)]
        ids = self._match([self._read_id(i, row) for i, row in enumerate(results)], designs)
        outside = [design for id, design in zip(ids, designs, strict=True) if id is None]
        fresh = iter(self._feed.start(outside))
        for id, design, values in zip(ids, designs, outputs, strict=True):
            self._feed.finish(next(fresh) if id is None else id, design, values)
            self._has_ingested = True

    def best(self) -> list[dict]:
        """The best feasible point, or the Pareto set, with objectives and constraints.

        Under noise these are the model's estimates, not the luckiest evaluations. In libEnsemble,
        this needs `LibeSpecs(gen_on_manager=True, final_gen_send=True)`.
        """
        if not self._has_ingested:
            raise NoResultError(
                "No evaluation has been ingested. libEnsemble runs a copy of the generator, unless "
                "you pass LibeSpecs(gen_on_manager=True, final_gen_send=True)."
            )
        return [x | dict(zip(self._outputs, y, strict=True)) for x, y in self._feed.best()]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_has_ingested" not in state:  # a pickle of release 8259783
            self._has_ingested = self._feed.upgrade()

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        if not isinstance(vocs, standard.VOCS):
            raise TypeError(f"vocs must be a gest_api VOCS, got vocs={show(vocs)}.")
        if not vocs.objectives:
            raise ValueError("vocs has no objective.")
        for name, own in vocs.objectives.items():
            if not isinstance(own, standard.MinimizeObjective | standard.MaximizeObjective):
                raise ValueError(
                    f"Objective {name!r} is {type(own).__name__}: it must be MINIMIZE or MAXIMIZE."
                )
        if "_id" in vocs.all_names:
            raise ValueError("The name '_id' is taken by the ids of points.")
        for fields in (vocs.variables, vocs.objectives, vocs.constraints):
            for name, own in fields.items():
                if isinstance(own.dtype, tuple) or np.dtype(own.dtype).shape:
                    raise ValueError(f"{name!r} must be a scalar, but has dtype={own.dtype!r}.")

    def _match(self, ids: list[int | None], designs: list[Design]) -> list[int | None]:
        """The running evaluation that each row ends: by its id, or else by its design."""
        running, queues = self._feed.running(), defaultdict[Design, deque[int]](deque)
        ended = [None if id is None or running.pop(id, None) is None else id for id in ids]
        for id, design in running.items() if None in ids else ():
            queues[design].append(id)
        return [
            queues[design].popleft() if given is None and queues[design] else id
            for given, id, design in zip(ids, ended, designs, strict=True)
        ]

    def _read_id(self, i: int, row: Mapping[str, Any]) -> int | None:
        id = plain(row.get("_id"))
        if id is None or id != id or id == -1:  # a gap in Xopt's table, or in libEnsemble's
            return None
        if not is_number(id) or id not in self._suggested:
            raise ValueError(
                f"Row {i} has _id={id!r}, which this generator did not suggest. Outside data must "
                "have no '_id'."
            )
        return int(id)

    def _read_outputs(self, i: int, row: Mapping[str, Any]) -> list[float] | None:
        if plain(row.get("xopt_error")) is True:  # the outputs may then be missing altogether
            return None
        for name in self._outputs:
            if name not in row:
                raise ValueError(f"Row {i} has no {name!r}. For a failure, give NaN.")
            if not isinstance(plain(row[name]), numbers.Real | None):
                raise ValueError(f"Row {i}: {name!r} must be a number, got {show(row[name])}.")
        return [math.nan if row[name] is None else float(row[name]) for name in self._outputs]


def _read_variable(name: str, own: Any) -> Parameter:
    try:
        if isinstance(own, standard.DiscreteVariable):
            ordered = all(map(is_number, own.values))
            values = sorted(map(plain, own.values), key=None if ordered else repr)
            if own.dtype is not None and np.array(values, own.dtype).tolist() != values:
                raise ValueError(f"dtype={own.dtype!r} would change the values {values}")
            return Choice(values, ordered)
        if isinstance(own, standard.ContextualVariable) or not hasattr(own, "domain"):
            raise ValueError(f"{type(own).__name__} is not supported")
        low, high = own.domain
        return Range(low, high, integer=np.dtype(own.dtype).kind in "iu")
    except ValueError as error:
        raise ValueError(f"Variable {name!r}: {error}.") from error


def _read_limits(name: str, own: Any) -> tuple[float | None, float | None]:
    if isinstance(own, standard.LessThanConstraint):
        return None, own.value
    if isinstance(own, standard.GreaterThanConstraint):
        return own.value, None
    if isinstance(own, standard.BoundsConstraint):
        return own.range[0], own.range[1]
    raise ValueError(f"Constraint {name!r}: {type(own).__name__} is not supported.")
