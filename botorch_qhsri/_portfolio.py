"""The portfolio: designs, their weights, and any number of evaluations allocated from them."""

from functools import cached_property

import torch
from torch import Tensor

from botorch_qhsri._batch.distinct import MAX_CONDITIONED, Ranking
from botorch_qhsri._batch.replicated import weigh_replicates
from botorch_qhsri._batch.spacing import has_room
from botorch_qhsri._checks import as_count
from botorch_qhsri._core.apportionment import Apportionment
from botorch_qhsri._errors import TooFewDesignsError
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._posterior.models import evaluating
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import first_copies
from botorch_qhsri._steps.assets import coordinate_names, front_coordinates, variance_reduction
from botorch_qhsri._steps.search import start_search
from botorch_qhsri._steps.weights import weigh

MAX_BATCH = 10_000_000
_LISTED = 1024  # evaluations that the rows of a portfolio cover from the start


class Portfolio:
    """Designs and their Sharpe weights. Get one from `build_portfolio`.

    The first rows are the assets of the front. They are followed by designs of weight zero,
    which serve batches that the front alone cannot. The rows cover any batch of up to 1,024
    evaluations; a larger one may append rows, so read `X` after `allocate`.

    Later rows are worked out on demand: do not change the model while you use its portfolio.

    Attributes:
        sharpe_ratio: the front's hypervolume Sharpe ratio, a scalar tensor.
        asset_names: the name of each column of `assets`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_qhsri import build_portfolio
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
        >>> portfolio = build_portfolio(SingleTaskGP(X, (6 * X).sin()), [[0], [1]], replicate=True)
        >>> int(portfolio.allocate(500).sum())
        500
        >>> torch.equal(portfolio.batch(30)[:20], portfolio.batch(20))
        True
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._dtype = problem, problem.space.dtype
        search = start_search(problem)
        posterior, incumbent = problem.posterior, search.incumbent
        self._incumbent = incumbent
        if not problem.replicate and len(pending := problem.pending.X[-MAX_CONDITIONED:]):
            running = Candidates.at(pending, posterior).mean[problem.space.contains(pending)]
            posterior, incumbent = posterior.condition(pending), incumbent.fantasize(running)
        found = search.find_front(posterior, incumbent)
        self._shares: Apportionment | None = None
        if problem.replicate:
            weighed = weigh_replicates(found, incumbent, problem)
            self._X, self._weighed = found.X[weighed.rows], weighed
            self._shares = self._apportionment()
            self._ranking = Ranking(
                problem, search, posterior, incumbent, found, found[weighed.rows[self._held]]
            )
            self._ranked = len(self._held)
        else:
            if problem.options.conditioning:
                clear = has_room(found.X, found.X[:0], problem)
                found = found[clear | ~clear.any()]
            weighed = weigh(found, posterior, incumbent, problem)
            self._X, self._weighed = found.X[weighed.rows], weighed
            self._ranking = Ranking(problem, search, posterior, incumbent, found, found[:0])
            self._ranking.take(weighed)
            self._ranked = 0
        self.sharpe_ratio = weighed.sharpe_ratio.to(self._dtype)
        self.asset_names = coordinate_names(incumbent, problem.replicate)
        self._queue = weighed.rows[:0]  # rows that are filled in turn, each with its room
        self._room = weighed.rows[:0]

    @property
    def X(self) -> Tensor:
        """`l x d` distinct designs."""
        self._cover(_LISTED)
        return self._X.to(self._dtype, copy=True)

    @property
    def weights(self) -> Tensor:
        """`l` weights that sum to one."""
        weights = self._weighed.shares.to(self._dtype)
        return torch.cat([weights, weights.new_zeros(len(self.X) - len(weights))])

    @property
    def on_front(self) -> Tensor:
        """`l` flags: whether a row is one of the assets that were weighed."""
        return torch.arange(len(self.X), device=self._X.device) < len(self._weighed.rows)

    @property
    def assets(self) -> Tensor:
        """`l x s` coordinates of the designs under the model's posterior; see `asset_names`."""
        self._cover(_LISTED)
        posterior = self._problem.posterior
        with evaluating(self._problem.model):
            candidates = Candidates.at(self._X, posterior)
            columns = [front_coordinates(candidates, self._incumbent)]
            if self._problem.replicate:
                columns.append(
                    variance_reduction(candidates, posterior.noise(self._X), self._incumbent)
                )
        return torch.cat(columns, -1).to(self._dtype)

    def allocate(self, q: int) -> Tensor:
        """Evaluations (`l`, int64) per row of `X` in a batch of `q`; they sum to `q`.

        Example:
            >>> from botorch.models import SingleTaskGP
            >>> from botorch_qhsri import build_portfolio
            >>> X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
            >>> int(build_portfolio(SingleTaskGP(X, (6 * X).sin()), [[0], [1]]).allocate(9).max())
            1
        """
        q = as_count("q", q)
        self._cover(_LISTED)
        shared, queued = self._split(q)
        counts = torch.zeros(len(self._X), dtype=torch.long, device=self._X.device)
        if self._shares and shared:
            counts[self._held] = self._shares.counts(shared)
        return counts.index_add_(0, self._queue, self._queued_counts(queued))

    def batch(self, q: int) -> Tensor:
        """The `q x d` evaluations of `allocate(q)`, ordered so that `batch(q + k)[:q]` equals it.

        Example:
            >>> from botorch.models import SingleTaskGP
            >>> from botorch_qhsri import build_portfolio
            >>> X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
            >>> build_portfolio(SingleTaskGP(X, (6 * X).sin()), [[0], [1]]).batch(9).shape
            torch.Size([9, 1])
        """
        rows = self._order(q)
        return self._X[rows].to(self._dtype)

    def _order(self, q: int) -> Tensor:
        shared, queued = self._split(as_batch_size(q))
        rows = self._queue.repeat_interleave(self._queued_counts(queued))
        if self._shares and shared:
            rows = torch.cat([self._held[self._shares.order(shared)], rows])
        return rows

    def _whole_batch(self, q: int) -> Tensor:
        """`batch(q)`, but no design is cut off below `min_replicates` if that can be helped."""
        rows, problem = self._order(q), self._problem
        if problem.min_replicates > 1 and len(rows):
            counts = rows.bincount(minlength=len(self._X))
            total = counts + problem.pending.at(self._X, problem.space.tolerance)
            room = (problem.caps(self._X) - total).clamp(0, q)
            others = rows[rows != rows[-1]]
            if total[rows[-1]] < problem.min_replicates and room[rows[-1]] > 0:
                spare = others.unique().repeat_interleave(
                    room[others.unique()].clamp_max(problem.min_replicates)
                )
                if len(others) + len(spare) >= len(rows):
                    spare = spare[counts[spare].argsort(descending=True, stable=True)]
                    rows = torch.cat([others, spare])[: len(rows)]
        return self._X[rows].to(self._dtype)

    def _apportionment(self) -> Apportionment:
        problem, weighed = self._problem, self._weighed
        is_lead = (weighed.rows[:, None] == weighed.lead).any(-1)
        self._held = ((weighed.shares > 0) | is_lead).nonzero()[:, 0]
        X = self._X[self._held]
        return Apportionment(
            weighed.shares[self._held].clamp_min(1e-9),
            problem.pending.at(X, problem.space.tolerance),
            problem.caps(X),
            problem.min_replicates,
            is_lead[self._held],
        )

    @cached_property
    def _shared_room(self) -> int:
        return (
            int((self._shares.caps - self._shares.taken).clamp_min(0).sum()) if self._shares else 0
        )

    def _split(self, q: int) -> tuple[int, int]:
        """How many of `q` evaluations go by the weights, and how many to the queue behind them."""
        available = self._cover(q)
        if available < q and not self._problem.allow_fewer:
            raise TooFewDesignsError(self._problem.describe_shortage(q, available))
        shared = min(q, self._shared_room)
        return shared, min(q, available) - shared

    def _queued_counts(self, n: int) -> Tensor:
        room = self._room.clamp_max(n)
        return (n - (room.cumsum(0) - room)).clamp_min(0).minimum(room)

    def _cover(self, q: int) -> int:
        """Lengthen the queue until there is room for `q` evaluations; return the room there is."""
        problem = self._problem
        while (available := self._shared_room + int(self._room.clamp_max(q).sum())) < q:
            with evaluating(problem.model):
                X = self._next_designs(q - available)
            if X is None:
                break
            first = first_copies(torch.cat([self._X, X]), problem.space.tolerance)[len(self._X) :]
            is_new = first >= len(self._X)
            rows = torch.where(is_new, len(self._X) + is_new.cumsum(0) - 1, first)
            room = torch.ones_like(rows)
            if self._shares:
                running = problem.pending.at(X, problem.space.tolerance)
                room = (problem.caps(X) - running).clamp_min(0)
            self._X = torch.cat([self._X, X[is_new]])
            self._queue, self._room = torch.cat([self._queue, rows]), torch.cat([self._room, room])
        return available

    def _next_designs(self, missing: int) -> Tensor | None:
        """The next stretch of the ranking, or None at its end."""
        self._ranking.extend(self._ranked + (1 if self._shares else missing))
        X = self._ranking.designs[self._ranked :]
        self._ranked += len(X)
        return X if len(X) else None


def as_batch_size(q: int, name: str = "q") -> int:
    if (q := as_count(name, q)) > MAX_BATCH:
        raise ValueError(f"{name}={q:,} is above the limit of {MAX_BATCH:,} rows in one batch.")
    return q
