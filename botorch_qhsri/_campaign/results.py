"""What an optimizer can say of its results."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._campaign import gain
from botorch_qhsri._campaign.held_out import MOST_DESIGNS, unpredicted_outputs
from botorch_qhsri._campaign.leaders import Leaders, Standings
from botorch_qhsri._campaign.ledger import DEFAULT_Q, Ledger
from botorch_qhsri._checks import as_count, as_number, show
from botorch_qhsri._errors import NoResultError, QHSRIWarning
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.plausible import draw_plausible
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._problem.named import NamedSpace
from botorch_qhsri._problem.stated.problem import stored_problem
from botorch_qhsri._qhsri.portfolio import as_batch_size


@dataclass(frozen=True)
class History:
    """All `n` finished evaluations in order of finishing, failed ones included.

    Attributes:
        X: `n x d` designs.
        Y: `n x m` outputs, NaN where an evaluation failed.
        objectives: `n x k` objectives, in the directions of `Optimizer.maximize`.
        failed: `n` flags.
        feasible: `n` flags: it succeeded, and its outputs meet the outcome constraints.
        time: `n` moments at which the results were recorded, in float64 seconds since 1970.
        errors: `n` texts that say why an evaluation failed, or None.
    """

    X: Tensor
    Y: Tensor
    objectives: Tensor
    failed: Tensor
    feasible: Tensor
    time: Tensor
    errors: list[str | None]


class Results:
    """The half of `Optimizer` that only looks. Every tensor that it gives is a copy."""

    _ledger: Ledger
    _planner: Planner
    _missing_transform: str | None = None  # a user's class, which a journal cannot hold
    _missing_constraints = False  # nor can it hold nonlinear constraints
    _may_miss_pool = False  # nor a pool, and a study's does not say whether there is one

    @property
    def bounds(self) -> Tensor:
        """`2 x d` lower and upper bounds."""
        return self._planner.domain.bounds.clone()

    @property
    def maximize(self) -> tuple[bool, ...]:
        """The direction of each objective."""
        return self._planner.objectives.maximize

    @property
    def outcome_constraints(self) -> dict[int, tuple[float | None, float | None]]:
        """The lower and upper limit of each constrained output."""
        return dict(self._planner.objectives.limits)

    @property
    def noisy(self) -> bool:
        """Whether two runs of one design can differ."""
        return self._planner.settings.noisy

    @property
    def X(self) -> Tensor:
        """`n x d` designs of the successful evaluations, in order of finishing."""
        return self._column("x", failed=False)

    @property
    def Y(self) -> Tensor:
        """`n x m` outputs that belong to `X`."""
        return self._column("y", failed=False)

    @property
    def X_failed(self) -> Tensor:
        """`f x d` designs of the failed evaluations. `history` has their errors."""
        return self._column("x", failed=True)

    @property
    def X_pending(self) -> Tensor:
        """`p x d` designs that were asked for and not yet told, one row for each run."""
        return self._planner.domain.tensor(self._ledger.pending_designs())

    @property
    def model(self) -> Model:
        """A BoTorch model of the results so far, over the whole space.

        It is one to maximise: an objective that you minimise has the other sign there.
        """
        self._check_has_data()
        with self._planner._lock, torch.inference_mode(False):
            return copy.deepcopy(self._planner._surrogate(self._ledger.snapshot()).model)

    def history(self) -> History:
        """Every finished evaluation, with its time and, if it failed, its error."""
        rows, domain, objectives = self._ledger.rows, self._planner.domain, self._planner.objectives
        Y, scored = domain.tensor(rows["y"]), domain.tensor(objectives.scored(rows["y"]))
        return History(
            X=domain.tensor(rows["x"]),
            Y=Y,
            objectives=objectives.values(scored),
            failed=Y.isnan().any(-1),
            feasible=objectives.feasible(scored),
            time=torch.from_numpy(rows["time"].copy()).to(Y.device),
            errors=rows["error"].tolist(),
        )

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The model's mean and variance (each `n x m`, without noise) at `X` (`n x d`)."""
        designs = self._planner.domain.read("X", X)
        self._check_has_data()
        mean, deviation = self._planner.predict(self._ledger.snapshot(), designs)
        return mean, deviation.square().clamp_max(torch.finfo(mean.dtype).max)

    def best(self, top: int = 1) -> tuple[Tensor, Tensor]:
        """The best evaluated design, or with several objectives the Pareto set.

        With `noisy=True` the values are the model's estimates, which also decide what is
        feasible: the luckiest observation would flatter its design. With one objective, designs
        rank by that estimate less two deviations. An output whose repeated runs all agree is
        taken as it was observed. `leaders` says how sure the answer is.
        Both warn if those estimates come from a model that is no better than a constant.

        Args:
            top: how many designs to give, or with several objectives how many successive fronts.

        Returns:
            `k x d` designs and their `k x m` outputs, from best to worst in the first objective.
            In a calibration, one column with the misfit stands for the outputs that are observed.

        Raises:
            ValueError: if no evaluation so far is feasible.
        """
        top, standings = as_count("top", top), self._standings()
        rows, _ = standings.best(top)
        self._warn_of_doubt()
        return standings.X[rows], standings.Y[rows]

    def leaders(self, top: int = 1, level: float = 0.9) -> Leaders:
        """The designs of `best(top)`, with intervals and the chance that each deserves its place.

        Without noise the intervals have no width.

        Args:
            top: as in `best`.
            level: the chance that an interval holds the design's true mean.

        Example:
            >>> from botorch_qhsri import Optimizer
            >>> opt = Optimizer([[0.0], [1.0]], noisy=True, seed=0)
            >>> opt.tell([0.1, 0.5, 0.9] * 3, [1.0, 5.1, 5.0, 1.2, 4.8, 5.2, 0.8, 5.2, 4.8])
            >>> leaders = opt.leaders(top=2)
            >>> leaders.X.shape, leaders.runs.tolist(), leaders.tied
            (torch.Size([2, 1]), [3, 3], True)
        """
        top = as_count("top", top)
        if not 0 < (chance := as_number("level", level)) < 1:
            raise ValueError(f"level must lie between 0 and 1, got level={show(level)}.")
        leaders = self._standings().leaders(top, chance)
        self._warn_of_doubt()
        return leaders

    def expected_gain(self, q: int | None = None) -> float | None:
        """By how much the model expects the pending evaluations and `q` more to improve `best`.

        That is in the objective's units. With two to four objectives it is a share of the front's
        hypervolume. Take it as an order of magnitude: docs/campaigns.md says how well it holds.

        Args:
            q: the default is the largest batch so far, or 100 if none was asked for.

        Returns:
            None while there is no model, nothing is feasible, or the model is no better than a
            constant.

        Example:
            >>> from botorch_qhsri import Optimizer
            >>> opt = Optimizer([[0.0], [1.0]], seed=0)
            >>> opt.tell([0.0, 0.1, 0.2, 0.3, 0.4], [0.0, 1.0, 2.0, 3.0, 4.0])
            >>> opt.expected_gain(10) > 1
            True
        """
        q = self._usual_batch if q is None else as_batch_size(q)
        return self._gain_of(q)(self._ledger.snapshot())

    def plausible(self, n: int = 1000) -> Tensor:
        """`n x d` draws from the posterior of the parameters, given `observed`.

        Beforehand, all designs of the search space are equally likely. A `QHSRIWarning` says if
        the runs are too few, if a parameter is not identified, or if no design explains the data.

        Example:
            >>> from botorch_qhsri import Optimizer
            >>> t = torch.arange(1.0, 5.0)
            >>> opt = Optimizer([[0.0], [5.0]], observed=[2.1, 3.9, 6, 8], observed_sd=0.1, seed=0)
            >>> opt.run(lambda x: x * t, budget=40, q=20, progress=False)
            >>> round(opt.plausible(200).mean().item(), 1)
            2.0
        """
        X, doubts = self._plausible(n)
        for doubt in doubts:
            warnings.warn(doubt, QHSRIWarning, stacklevel=2)
        return X

    @property
    def _usual_batch(self) -> int:
        return self._ledger.largest_ask or DEFAULT_Q

    def _gain_of(self, q: int) -> Callable[[Snapshot], float | None]:
        """`expected_gain` as a function of the state, which another thread may call."""
        if reason := gain.refusal(self._planner.objectives):
            raise ValueError(f"There is no expected gain: {reason}.")
        self._check_is_whole()
        if self._may_miss_pool:
            raise NoResultError(
                "The next batch depends on the study file or on choices, which a journal does not "
                "hold. Open the campaign with those."
            )
        return partial(gain.expected_gain, self._planner, q=q, named=self._named_space())

    def _plausible(self, n: int, names: Sequence[str] = ()) -> tuple[Tensor, list[str]]:
        """The draws of `plausible`, and its warnings, which call the variables by `names`."""
        n, planner = as_count("n", n), self._planner
        if planner.objectives.observations is None:
            raise ValueError("plausible is for a calibration, but nothing is observed.")
        self._check_can_judge()
        names = names or [f"x[{column}]" for column in range(planner.domain.d)]
        return draw_plausible(planner, self._ledger.snapshot(), n, names)

    def _doubt(self) -> str:
        """A sentence if the model of an objective has learnt nothing, and else ""."""
        planner, study = self._planner, self._ledger.statement.get("study")
        if planner.objectives.observations is not None:  # `plausible` judges that model
            return ""
        state = self._ledger.snapshot()
        if not self.noisy and (step := -(-len(state.X) // MOST_DESIGNS)) > 1:
            # Nothing else needs a model here, so one of fewer runs will do.
            planner = Planner(planner.domain, planner.objectives, planner.settings, planner.seed)
            state = replace(state, X=state.X[::step], Y=state.Y[::step], partial=None)
        with planner._lock, torch.inference_mode(False):
            outputs = unpredicted_outputs(planner._surrogate(state))
        names = [
            f"output {j}" if study is None else stored_problem(study).columns[j]
            for j in outputs
            if j in planner.objectives.outcomes.objective_outputs
        ]
        listed = " and ".join(dict.fromkeys(names))
        return listed and (
            f"The model predicts held-out runs of {listed} no better than a constant, "
            "so its estimates and its next designs are little more than guesses."
        )

    def _warn_of_doubt(self) -> None:
        if self.noisy and (doubt := self._doubt()):
            warnings.warn(doubt, QHSRIWarning, stacklevel=3)

    def _standings(self) -> Standings:
        self._check_can_judge()
        return Standings(self._planner, self._ledger.snapshot(), self._named_space())

    def _named_space(self) -> NamedSpace | None:
        study = self._ledger.statement.get("study")
        return None if study is None else stored_problem(study).space

    def _check_can_judge(self) -> None:
        self._check_has_data()
        self._check_is_whole()

    def _check_is_whole(self) -> None:
        if self._missing_transform is not None:
            raise NoResultError(
                f"The objective comes from a {self._missing_transform}, which a journal cannot "
                "hold. Open the journal with Optimizer and that posterior_transform."
            )
        if self._missing_constraints:
            raise NoResultError(
                "The campaign has nonlinear constraints, which a journal cannot hold, so we cannot "
                "check them. Open the journal with Optimizer and those constraints."
            )

    def _column(self, name: str, failed: bool) -> Tensor:
        rows = self._ledger.rows
        return self._planner.domain.tensor(rows[name][rows["failed"] == failed])

    def _check_has_data(self) -> None:
        if self._ledger.finished == self._ledger.failures:
            raise NoResultError("No evaluation has succeeded yet.")
