"""The paper's batch: one portfolio's weights, and then the front of what is left."""

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.steps.search import Search
from botorch_qhsri._qhsri.steps.weights import Weighted

_FRONTS = 32


class PaperBatch(Batch):
    """No round knows of the others. Pending replicates only count towards their weights."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        if not self.problem.replicate:
            self._fantasize_pending()

    def fantasize(self) -> None:
        pass

    def for_replicates(self) -> tuple[Tensor, Weighted]:
        return self.assets, self.portfolios[0]

    def _has_rounds_left(self) -> bool:
        return len(self.portfolios) < _FRONTS

    def _choose(self, found: Candidates, portfolio: Weighted, support: Tensor) -> Tensor:
        """The whole front by weight. Those of weight zero follow by their EI."""
        rest = portfolio.rows[~torch.isin(portfolio.rows, support)]
        log_ei = self.incumbent.log_ei(found[rest])
        return torch.cat([support, rest[log_ei.argsort(descending=True)]])
