"""The ask-and-tell optimizer."""

import copy
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor

from botorch_qhsri._campaign.header import describe_domain, incomplete, is_wider, stored_arguments
from botorch_qhsri._campaign.journal import JournalWriter, read_journal
from botorch_qhsri._campaign.ledger import Design, Ledger
from botorch_qhsri._campaign.matching import Matcher
from botorch_qhsri._campaign.pickling import packed_state, unpacked_state
from botorch_qhsri._campaign.results import Results
from botorch_qhsri._campaign.runner import Job, Run
from botorch_qhsri._campaign.told import read_results
from botorch_qhsri._checks import as_bounds, as_count, as_flag, show
from botorch_qhsri._errors import JournalError, TooFewDesignsError
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.settings import read_settings
from botorch_qhsri._options import QHSRIOptions, read_options
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.misfit import Observations
from botorch_qhsri._problem.objectives import Objectives
from botorch_qhsri._problem.outcomes import OutcomeConstraints
from botorch_qhsri._problem.request import Request
from botorch_qhsri._qhsri.portfolio import as_batch_size


class Optimizer(Results):
    """Bayesian optimisation by `ask` and `tell`, or by `run`, with batches of any size.

    The first designs fill the space. After that a model from `fit_gp` is refitted whenever
    there are new results, and designs come from its qHSRI portfolio. Results may come back
    in any order and grouping. Tensors have the dtype and device of `bounds`.

    Each evaluation has `m` outputs: `num_objectives`, plus one for each outcome constraint.

    Args:
        bounds: `2 x d` lower and upper bounds.
        num_objectives: outputs that are not constrained.
        noisy: whether two runs of one design can differ.
        maximize: one flag, or one for each objective.
        journal: a file in which every step is stored. If it exists, the campaign resumes.
        seed: fixes all random choices. None takes the journal's, or follows `torch.manual_seed`.
        name: what is being optimised. A journal that has another name is refused.
        widen: let `bounds`, `discrete_dims` and `cat_dims` be wider than the journal's, which
            then adopts them. Everything else must still match.
        observed: the values, up to 1,000,000, to which the first outputs are calibrated, or a list
            of such series. NaN is not compared. Their misfit is the first objective, and is
            minimised. The values may differ from the journal's.
        observed_sd: their errors: one number, or one for each series or each value. None scales a
            series by its root mean square, and estimates its error from the best fit.
        num_initial: designs to evaluate before the first model. The default is the first
            batch, and at least 5.
        initial_replicates: runs of each initial design. When replicating, the default is two for
            the first 4, one for the rest of the first 64, and then `1 + (i / 64)**2` for the i-th.
        kernel, warp: as in `fit_gp`. Results, limits and predictions stay in your units.
        replicate: whether designs may repeat. The default is `noisy`.
        min_replicates: runs that a design gets once it is chosen.
        max_replicates: runs of one design over the whole campaign: an int, or one for each row
            of `choices`.
        allow_fewer: let `ask` return fewer designs when a finite space runs out.
        choices: `N x d` designs to choose from, in place of the whole box.
        X_avoid: `a x d` designs never to propose.
        outcome_constraints: `{output index: (lower, upper)}`; either limit may be None.
        posterior_transform: turns the outputs into the objective. The weights of a
            `ScalarizedPosteriorTransform` set `m`.
        ref_point: with several objectives, the worst values of interest, with your own signs.
        inequality_constraints, equality_constraints, nonlinear_inequality_constraints,
        fixed_features, post_processing_func, discrete_dims, cat_dims, options:
            as in `optimize_qhsri`.

    Example:
        >>> opt = Optimizer([[0.0], [1.0]], maximize=False, seed=0)
        >>> for _ in range(3):
        ...     X = opt.ask(5)
        ...     opt.tell(X, (X - 0.3) ** 2)
        >>> X_best, Y_best = opt.best()
        >>> round(X_best.item(), 1)
        0.3
    """

    def __init__(
        self,
        bounds: Tensor | Sequence[Sequence[float]],
        num_objectives: int = 1,
        noisy: bool = False,
        maximize: bool | Sequence[bool] = True,
        journal: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        *,
        name: str | None = None,
        widen: bool = False,
        observed: Any = None,
        observed_sd: Any = None,
        num_initial: int | None = None,
        initial_replicates: int | None = None,
        kernel: str = "auto",
        warp: str | bool = "auto",
        replicate: bool | None = None,
        min_replicates: int = 1,
        max_replicates: int | Sequence[int] | Tensor | None = None,
        allow_fewer: bool = False,
        choices: Tensor | None = None,
        X_avoid: Tensor | None = None,
        outcome_constraints: OutcomeConstraints | None = None,
        posterior_transform: PosteriorTransform | None = None,
        ref_point: Tensor | Sequence[float] | None = None,
        inequality_constraints: Sequence[tuple[Tensor, Tensor, float]] | None = None,
        equality_constraints: Sequence[tuple[Tensor, Tensor, float]] | None = None,
        nonlinear_inequality_constraints: Sequence[tuple[Callable, bool]] | None = None,
        fixed_features: Mapping[int, float] | None = None,
        post_processing_func: Callable[[Tensor], Tensor] | None = None,
        discrete_dims: Mapping[int, Sequence[float]] | None = None,
        cat_dims: Mapping[int, Sequence[float]] | None = None,
        options: QHSRIOptions | None = None,
    ) -> None:
        noisy = as_flag("noisy", noisy)
        request = Request(
            replicate=noisy if replicate is None else replicate,
            min_replicates=min_replicates,
            max_replicates=max_replicates,
            X_avoid=X_avoid,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            nonlinear_inequality_constraints=nonlinear_inequality_constraints,
            fixed_features=fixed_features,
            post_processing_func=post_processing_func,
            discrete_dims=discrete_dims,
            cat_dims=cat_dims,
            options=read_options(options),
        )
        domain = Domain(as_bounds(bounds), choices, request)
        if domain.bounds.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"bounds must be float32 or float64, got {domain.bounds.dtype}.")
        if observed is None and observed_sd is not None:
            raise ValueError(f"observed_sd={show(observed_sd)} needs observed.")
        objectives = Objectives(
            domain.bounds,
            num_objectives,
            maximize,
            outcome_constraints,
            posterior_transform,
            ref_point,
            None if observed is None else Observations.read(observed, observed_sd),
        )
        settings = read_settings(domain, noisy, num_initial, initial_replicates, kernel, warp)
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, got name={show(name)}.")
        self.name = name
        self._allow_fewer = as_flag("allow_fewer", allow_fewer)
        self._read_from: Path | None = None
        self._is_running = False
        if seed is None:
            own_seed = int(torch.randint(2**53, (), device="cpu"))
        else:
            own_seed = as_count("seed", seed, minimum=0)
        self._planner = Planner(domain, objectives, settings, own_seed)
        self._matcher = Matcher(domain)
        problem = {"name": name, "noisy": noisy, **objectives.describe(), **describe_domain(domain)}
        self._ledger = Ledger({"problem": problem}, own_seed)
        if as_flag("widen", widen) and journal is None:
            raise ValueError("widen=True is for resuming a journal, but journal=None.")
        if journal is not None:
            self._open(_as_path("journal", journal), keep_seed=seed is not None, widen=widen)

    @classmethod
    def read(cls, journal: str | os.PathLike[str]) -> Self:
        """The campaign in `journal` as it stands, on the CPU, to look at but not to continue.

        The file is neither locked nor changed, so its campaign may still be running.
        """
        contents = read_journal(_as_path("journal", journal))
        if not contents.records:
            raise JournalError(f"Journal {contents.path} is empty.")
        ledger = Ledger.replayed(contents)
        try:
            optimizer = cls._over(ledger, stored_arguments(ledger.statement))
        except (KeyError, TypeError, ValueError) as error:
            raise incomplete(contents.path, error) from error
        optimizer._read_from = contents.path
        problem = ledger.statement.get("problem", {})
        transform = problem.get("posterior_transform")
        optimizer._missing_transform = transform if isinstance(transform, str) else None
        optimizer._missing_constraints = bool(problem.get("nonlinear_inequality_constraints"))
        optimizer._may_miss_pool = not problem or bool(problem.get("choices"))
        return optimizer

    @property
    def pending_ids(self) -> list[int]:
        """The ids of the rows of `X_pending`. After `ask(q)`, the last `q` are the new ones."""
        return list(self._ledger.waiting)

    def ask(self, q: int = 1) -> Tensor:
        """`q x d` designs to evaluate, which are pending until they are told or abandoned.

        With no new results since the last call, this extends the same portfolio: there is
        no new fit and no new search.
        """
        q = as_batch_size(q)
        self._check_idle("ask")
        designs = [self._ledger.waiting[id] for id in self._ask(q, self._allow_fewer)]
        return self._planner.domain.bounds.new_tensor(designs).reshape(-1, self._planner.domain.d)

    def tell(self, X: Any, Y: Any, *, ids: Sequence[int] | None = None) -> None:
        """Record results. With a journal they are on disk when this returns.

        Args:
            X: `n x d` designs, or one design (`d`), as a tensor, an array or lists. They need
                not have been asked for.
            Y: `n x m` outputs; with one output also `n`, and for one design also `m`. A row
                with NaN, None or an infinity is a failed evaluation.
            ids: for each row, the entry of `pending_ids` that it answers. Its design may then
                differ from the one asked for, as after rounding, and is modelled as told.
        """
        self._check_idle("tell")
        designs, outcomes = read_results(X, Y, self._planner.domain, self._planner.objectives)
        self._matcher.check_categories(designs)
        ledger = self._ledger
        if ids is None:
            ledger.tell(self._matcher.identify(designs, ledger), outcomes)
            return
        ids = [as_count("ids", id) for id in ids]
        if not len(designs) == len(ids) == len(ledger.waiting.keys() & ids):
            raise ValueError(
                f"ids must name a different pending evaluation for each of the {len(designs)} "
                f"rows, got ids={show(ids)}."
            )
        ledger.tell([tuple(row) for row in designs.tolist()], outcomes, ids)

    def abandon(self, X: Any) -> None:
        """Forget pending evaluations (`n x d`) that will never be told. They cost no budget."""
        self._check_idle("abandon")
        ledger = self._ledger
        rows = self._planner.domain.read("X", X).double().cpu().numpy()
        designs = self._matcher.identify(rows, ledger, warn=False)
        ids = ledger.pending_ids(designs)
        if None in ids:
            design = designs[ids.index(None)]
            pending = list(ledger.waiting.values()).count(design)
            raise ValueError(
                f"X has {designs.count(design)} of the design {list(design)}, but {pending} are "
                "pending."
            )
        ledger.abandon(list(filter(None, ids)))

    def run(
        self,
        f: Callable[..., Any],
        budget: int,
        q: int,
        executor: Executor | None = None,
        *,
        synchronous: bool = False,
        time_limit: float | None = None,
        timeout: float | None = None,
        callback: Callable[[Self], bool | None] | None = None,
        pass_seed: bool = False,
        progress: bool = True,
        stop_gain: float | None = None,
    ) -> None:
        """Evaluate `f` until `budget` evaluations have finished, pending designs first.

        An evaluation that raises, returns NaN or loses its worker is recorded as failed.
        After Ctrl-C, finished results are kept, the rest stay pending, and the
        KeyboardInterrupt is passed on.

        Args:
            f: takes one design (a tensor of shape `d`) and returns a float, or `m` floats.
            budget: finished evaluations to reach. Earlier and failed ones count.
            q: evaluations in flight, or the size of a batch.
            executor: any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`.
                Free workers are refilled while the model refits. None evaluates batch after
                batch in this thread.
            synchronous: wait for each whole batch, which makes a run reproducible from its seed.
            time_limit: seconds after which no evaluation starts. Running ones are waited for.
            timeout: seconds after which one evaluation is killed, with every process that it
                started, and recorded as failed. `f` then runs in processes of its own.
            callback: called with this optimizer after each batch or group of results. It may
                return True to stop the run, as the time limit does.
            pass_seed: call `f(x, seed=...)`, with a new seed below 2**31 for each evaluation.
            progress: show a progress bar.
            stop_gain: start nothing more once `expected_gain(q)` is below this.

        Raises:
            EvaluationError: if every evaluation fails, or the executor breaks.

        Example:
            >>> opt = Optimizer([[-1.0], [1.0]], seed=0)
            >>> opt.run(lambda x: -x.square().sum(), budget=10, q=5, progress=False)
            >>> opt.Y.shape
            torch.Size([10, 1])
        """
        self._check_idle("run")
        budget, q = as_count("budget", budget), as_batch_size(q)
        job = Job(
            f, budget, q, executor, synchronous, time_limit, pass_seed, progress, timeout, stop_gain
        )
        gain = None if stop_gain is None else self._gain_of(q)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got callback={show(callback)}.")
        self._is_running = True
        try:
            Run(
                job,
                self._ledger,
                self._planner,
                ask=lambda count: self._ask(count, allow_fewer=True),
                should_stop=lambda: callback is not None and bool(callback(self)),
                gain=gain,
            ).go()
        finally:
            self._is_running = False

    def close(self) -> None:
        """Release the journal, so that another optimizer can open it. Results stay readable."""
        if self._ledger.journal is not None:
            self._ledger.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on by itself. One of a campaign with a journal is as `read` gives it."""
        return packed_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unpacked_state(state))

    @classmethod
    def _over(cls, ledger: Ledger, keywords: dict[str, Any], device: Any = None) -> Self:
        """An optimizer whose state is `ledger`, which someone else keeps in step with a journal."""
        if device is not None:
            bounds = torch.tensor(keywords["bounds"], dtype=torch.float64, device=device)
            keywords = keywords | {"bounds": bounds}
        arguments: dict[str, Any] = {**keywords, "seed": ledger.seed}
        optimizer = cls(**arguments)
        optimizer._ledger = ledger
        return optimizer

    def _knowing(self, X: Any, Y: Any) -> Self:
        """A copy that has only these results (`n x d` and `n x m` arrays), and no journal."""
        other = copy.copy(self)
        other._ledger = Ledger(self._ledger.statement, self._ledger.seed)
        other._ledger.tell([tuple(row) for row in X.tolist()], Y.tolist())
        return other

    def _open(self, path: Path, keep_seed: bool, widen: bool) -> None:
        ledger, statement = self._ledger, self._ledger.statement
        writer, widens = JournalWriter(path), False
        try:
            contents = writer.read()
            if contents.records:
                ledger = Ledger.replayed(contents)
                widens = is_wider(path, ledger.statement, statement["problem"], widen)
                ledger.seed = self._planner.seed = self._planner.seed if keep_seed else ledger.seed
            writer.resume(contents, {"seed": ledger.seed, **statement})
            ledger.journal = writer
            if widens:
                name = self.name or ledger.statement["problem"].get("name")
                ledger.restate({"problem": statement["problem"] | {"name": name}})
        except BaseException:
            writer.close()
            raise
        self._ledger = ledger

    def _check_idle(self, method: str) -> None:
        if self._read_from is not None:
            raise JournalError(
                f"{method} is not possible on the copy that Optimizer.read or pickle gives. To "
                f"continue the campaign, pass journal={str(self._read_from)!r} to Optimizer."
            )
        if self._is_running:
            raise RuntimeError(f"{method} cannot be called while run is under way.")

    def _ask(self, q: int, allow_fewer: bool, queued: Sequence[Design] = ()) -> list[int]:
        """Make designs pending, first those of the queue, and return their ids."""
        ledger, planner = self._ledger, self._planner
        designs, taken = list(queued[:q]), Counter(queued[:q])
        try:
            if planner.plan is not None and planner.plan.revision == ledger.revision:
                designs += planner.plan.take(q - len(designs), ledger.runs, taken)
            state = ledger.snapshot() if len(designs) < q else None
            factor = 1  # grows while designs are being passed over
            while state and len(designs) < q and planner.replan(state, factor * (q - len(designs))):
                assert planner.plan is not None
                designs += planner.plan.take(q - len(designs), ledger.runs, taken)
                factor = min(2 * factor, 64)
            if len(designs) < q and not allow_fewer:
                raise TooFewDesignsError(
                    f"q={q} evaluations were asked for, but the search space has only "
                    f"{len(designs)} left. Ask for fewer, or set allow_fewer=True."
                )
            return ledger.ask(designs, len(queued[:q]))
        except BaseException:
            planner.forget()
            raise


def _as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {name}={show(value)}.")
    return Path(value).expanduser()
