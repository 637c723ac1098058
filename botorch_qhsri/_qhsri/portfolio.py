"""The portfolio: designs, their weights, and any number of evaluations allocated from them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_qhsri._checks import as_count
from botorch_qhsri._errors import TooFewDesignsError
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._models.posterior.models import evaluating, unwrap
from botorch_qhsri._qhsri.algorithm import run_rounds
from botorch_qhsri._qhsri.batch.allocation import Allocation, Ranking
from botorch_qhsri._qhsri.batch.paper import PaperBatch
from botorch_qhsri._qhsri.batch.rounds import BatchInRounds
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.assets import coordinate_names, variance_reduction
from botorch_qhsri._qhsri.steps.front import front_coordinates
from botorch_qhsri._qhsri.steps.search import start_search

MAX_BATCH = 10_000_000
LISTED = 1024  # evaluations that the rows of a user's portfolio cover from the start
_BLOCK = 4096  # designs whose distances to one another are held at once


class Portfolio:
    """Designs and their Sharpe weights. Get one from `build_portfolio`.

    The first rows are the assets of the front. They are followed by designs of weight zero,
    which serve batches that the front alone cannot. The rows cover any batch of up to 1,024
    evaluations. For a larger one, `allocate` and `batch` search for further rows and append them,
    so read `X` afterwards, and do not change the model while you use its portfolio.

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
        kind = BatchInRounds if problem.options.conditioning else PaperBatch
        self._allocation: Allocation | Ranking
        with problem.fastest_mode():
            self._search = start_search(problem)
            self._batch = batch = kind(self._search)
            run_rounds(
                self._search, batch, batch.designs_to_replicate() if problem.replicate else 1
            )
            if problem.replicate:
                X, self._first = batch.for_replicates()
                self._allocation = Allocation(problem, X, self._first)
            else:
                self._first, self._allocation = batch.portfolios[0], Ranking(problem, batch.assets)
            self._allocation.enqueue(batch.X)
        self.sharpe_ratio = self._first.sharpe_ratio.to(self._dtype)
        self.asset_names = coordinate_names(self._search.incumbent, problem.replicate)

    @property
    def X(self) -> Tensor:
        """`l x d` distinct designs."""
        return self._allocation.X.to(self._dtype, copy=True)

    @property
    def weights(self) -> Tensor:
        """`l` weights that sum to one."""
        weights = self._first.shares.to(self._dtype)
        return torch.cat([weights, weights.new_zeros(len(self._allocation.X) - len(weights))])

    @property
    def on_front(self) -> Tensor:
        """`l` flags: whether a row is one of the assets that were weighed."""
        X = self._allocation.X
        return torch.arange(len(X), device=X.device) < len(self._first.rows)

    @property
    def assets(self) -> Tensor:
        """`l x s` coordinates of the designs under the model's posterior; see `asset_names`.

        With a warped model they are in the warped space.
        """
        posterior, incumbent = self._problem.posterior, self._search.incumbent
        with evaluating(self._problem.model):
            candidates = Candidates.at(self._allocation.X, posterior)
            columns = [front_coordinates(candidates, incumbent)]
            if self._problem.replicate:
                columns.append(variance_reduction(candidates, posterior, incumbent))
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
        return self._allocation.counts(self._require(as_count("q", q)))

    def batch(self, q: int) -> Tensor:
        """The `q x d` evaluations of `allocate(q)`, ordered so that `batch(q + k)[:q]` equals it.

        Example:
            >>> from botorch.models import SingleTaskGP
            >>> from botorch_qhsri import build_portfolio
            >>> X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
            >>> build_portfolio(SingleTaskGP(X, (6 * X).sin()), [[0], [1]]).batch(9).shape
            torch.Size([9, 1])
        """
        return self._allocation.batch(self._require(as_batch_size(q))).to(self._dtype)

    def _whole_batch(self, q: int) -> Tensor:
        """`batch(q)`, but no design is cut off below `min_replicates` if that can be helped."""
        return self._allocation.whole_batch(self._require(q)).to(self._dtype)

    def _require(self, q: int) -> int:
        available = self._search_until(q)
        if available < q and not self._problem.allow_fewer:
            raise TooFewDesignsError(self._problem.describe_shortage(q, available))
        return available

    def _search_until(self, q: int) -> int:
        """Find designs until there is room for `q` evaluations; return the room, up to `q`."""
        problem, batch = self._problem, self._batch
        while (available := self._allocation.available(q)) < q and not batch.is_complete:
            known = len(batch.X)
            with evaluating(problem.model), problem.fastest_mode():
                run_rounds(self._search, batch, known + (1 if problem.replicate else q - available))
                if len(batch.X) == known:  # the rounds are over
                    batch.fantasize()
                    size = max(known // 2, 256)
                    size = min(size, _BLOCK) if problem.options.min_distance else size
                    batch.append(self._search.further(size, batch))
            self._allocation.enqueue(batch.X[known:])
        return available


class Cursor:
    """Hands out the evaluations of a portfolio in order, however they are split into requests.

    The search waits for the first of them. The arguments are those of `Problem`.
    """

    def __init__(self, model: Any, *arguments: Any) -> None:
        with evaluating(unwrap(model)):
            self.problem, self._taken = Problem(model, *arguments), 0

    @cached_property
    def portfolio(self) -> Portfolio:
        with evaluating(self.problem.model), torch.inference_mode(False):
            return Portfolio(self.problem)

    def take(self, count: int) -> Tensor:
        """The next `count x d` evaluations, or all that are left."""
        if count == 0:
            return self.problem.example[:0].to(self.problem.space.dtype)
        X = self.portfolio.batch(self._taken + count)[self._taken :]
        self._taken += len(X)
        return X


def make_portfolio(model: Any, *arguments: Any) -> Portfolio:
    """The portfolio of `Problem(model, *arguments)`, after its first round."""
    with evaluating(unwrap(model)):
        return Portfolio(Problem(model, *arguments))


def as_batch_size(q: int, name: str = "q") -> int:
    if (q := as_count(name, q)) > MAX_BATCH:
        raise ValueError(f"{name}={q:,} is above the limit of {MAX_BATCH:,} rows in one batch.")
    return q
