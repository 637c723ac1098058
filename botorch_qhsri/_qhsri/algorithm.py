"""Algorithm 2 of Binois, Collier and Ozik. The comments give the paper's line numbers."""

from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.steps.assets import make_assets
from botorch_qhsri._qhsri.steps.filter import drop_unlikely
from botorch_qhsri._qhsri.steps.front import drop_dominated
from botorch_qhsri._qhsri.steps.returns import shared_returns
from botorch_qhsri._qhsri.steps.search import Search
from botorch_qhsri._qhsri.steps.weights import sharpe_weights


def run_rounds(search: Search, batch: Batch, q: int) -> None:
    """Add to `batch` until it can supply `q` evaluations, or has had all its rounds.

    The paper makes one round a batch and updates the model with the results; `_loop` does that.
    By default a batch has several rounds, and between them the results are fantasized.
    """
    while batch.needs_round(q):  # 1
        batch.fantasize()  # 12, for the designs of the round before
        candidates = batch.admit(search.find(batch))  # 2
        front = drop_dominated(candidates, batch.incumbent, batch.problem)  # 3
        front = drop_unlikely(front, batch.incumbent, batch.problem)  # 4 to 7
        assets = make_assets(front, batch)  # 8
        returns = shared_returns(assets, batch.incumbent, batch.problem)  # 9
        portfolio = sharpe_weights(front, returns, batch.problem)  # 10
        batch.allocate(portfolio)  # 11 and 13
