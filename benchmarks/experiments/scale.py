"""Whole steps, fit included, at the sizes that large batches reach. See `experiments.speed`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from botorch.test_functions import DTLZ2
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.experiments.timing import Bench, peak_gigabytes, relative_error
from benchmarks.problems import make_task
from botorch_qhsri import Optimizer, fit_gp, optimize_qhsri
from botorch_qhsri._models.posterior import marginal_moments

RUNS, DESIGNS, VARIABLES, BATCH = 217_078, 8_368, 9, 2_500  # the paper's CityCOVID study
STEPS = ((1000, 1), (2900, 1), (2900, 2), (10_000, 1), (100_000, 1))  # designs and objectives
_MOST_EXACT, _MOST_REPEATED = 3000, 10_000
_D, _Q, _UNIT_ORDER, _TEST_POINTS = 12, 1000, 3000, 2000


def steps(bench: Bench) -> list[dict]:
    return bench.apart(_steps)


def switch(bench: Bench) -> list[dict]:
    """The most designs of an exact GP, then one more, with either model."""
    rows, most = [], bench.size(_MOST_EXACT, 30)
    for n, limit in ((most, most), (most + 1, most + 1), (most + 1, most)):
        X, Y, bounds, truth = _data(bench, n, 1)
        model = fit_gp(X, Y, bounds, max_exact_designs=limit)
        rows.append({"designs": n, "model": type(model).__name__, "error": _error(model, truth, X)})
    return rows


def citycovid(bench: Bench) -> list[dict]:
    return bench.apart(_citycovid)


def _steps(bench: Bench) -> list[dict]:
    _step(replace(bench, small=True), 0, 2)  # the first call of all pays for imports
    return [_step(bench, n, objectives) for n, objectives in STEPS]


def _ask(bench: Bench, X: Tensor, Y: Tensor, bounds: Tensor) -> float:
    optimizer = Optimizer(bounds, Y.shape[1], seed=0)
    optimizer.tell(X, Y)
    return bench.once(lambda: optimizer.ask(bench.size(_Q)))[1]


def _step(bench: Bench, n: int, objectives: int) -> dict:
    """The median turn, in factorisations. These are timed on both sides, as a machine drifts."""
    X, Y, bounds, truth = _data(bench, bench.size(n, 30), objectives)
    factorise = partial(bench.cholesky_seconds, bench.size(_UNIT_ORDER, 100), 2)

    def run() -> dict:
        model, fit = bench.once(lambda: fit_gp(X, Y, bounds))
        choose = bench.once(lambda: optimize_qhsri(model, bounds, bench.size(_Q), seed=0))[1]
        error = _error(model, truth, X)
        return {"model": type(model).__name__, "fit": fit, "choose": choose, "error": error}

    turns, threads = [], torch.get_num_threads()
    for _ in range(bench.turns if n <= _MOST_REPEATED else 1):
        before, turn = factorise(), run()
        turns.append(turn | {"unit": (before + factorise()) / 2})
    turns.sort(key=lambda turn: (turn["fit"] + turn["choose"]) / turn["unit"])
    row = {"designs": len(X), "objectives": objectives, **turns[len(turns) // 2]}
    row |= {"gigabytes": peak_gigabytes(), "optimizer": _ask(bench, X, Y, bounds)}
    if bench.clock == "wall":  # CPU time adds up over threads
        torch.set_num_threads(2)
        both = run()
        row["two_threads"] = both["fit"] + both["choose"]
        torch.set_num_threads(threads)
    return row


def _data(bench: Bench, n: int, objectives: int) -> tuple[Tensor, Tensor, Tensor, Callable]:
    """Sobol designs of Hartmann12, or of DTLZ2 for two objectives."""
    truth = make_task("hartmann12").evaluate if objectives == 1 else DTLZ2(_D, negate=True)
    X = SobolEngine(_D, scramble=True, seed=0).draw(n, dtype=torch.float64)
    bounds = X.new_tensor([[0.0] * _D, [1.0] * _D])
    return X.to(bench.device), truth(X).to(bench.device), bounds.to(bench.device), truth


def _error(model: object, truth: Callable, X: Tensor) -> float:
    generator = torch.Generator().manual_seed(1)
    points = torch.rand(
        min(_TEST_POINTS, 10 * len(X)), X.shape[1], generator=generator, dtype=X.dtype
    )
    return relative_error(marginal_moments(model, points.to(X))[0].cpu(), truth(points))


def _citycovid(bench: Bench) -> list[dict]:
    rows, bounds = [], [[0.0] * VARIABLES, [1.0] * VARIABLES]
    for times in (1, 10):
        runs, designs = bench.size(RUNS * times), bench.size(DESIGNS * times)
        X, Y = (part.to(bench.device) for part in make_runs(runs, designs))
        model, fit = bench.once(lambda X=X, Y=Y: fit_gp(X, Y, bounds, noisy=True))
        (batch, _), choose = bench.once(
            lambda model=model: optimize_qhsri(model, bounds, BATCH, replicate=True, seed=0)
        )
        row = {"runs": runs, "designs": designs, "fit": fit, "choose": choose}
        row |= {"gigabytes": peak_gigabytes(), "distinct": len(batch.unique(dim=0))}
        rows.append(row | {"error": _error(model, objectives, X)})
        del model
    unit = bench.cholesky_seconds(bench.size(DESIGNS, 100), 1)
    return [row | {"unit": unit} for row in rows]


def objectives(X: Tensor) -> Tensor:
    """Two conflicting, rippled bowls (`N x 2`) in which later variables matter less."""
    weight = torch.linspace(1, 0.1, VARIABLES, dtype=X.dtype)
    bowls = [((X - centre).square() * weight).sum(-1) for centre in (0.3, 0.7)]
    return 0.1 * torch.sin(6 * X[:, :2] + 3 * X[:, 2:4]) - torch.stack(bowls, -1)


def make_runs(runs: int, designs: int) -> tuple[Tensor, Tensor]:
    """Shuffled runs: most designs have a handful and a few have hundreds, as in the study."""
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(designs, VARIABLES, generator=generator, dtype=torch.float64)
    appeal = torch.empty(designs).log_normal_(0, 1.4, generator=generator).clamp_max(100)
    repeats = torch.multinomial(appeal, runs - designs, replacement=True, generator=generator)
    X = torch.cat([X, X[repeats]])
    noise = torch.randn(runs, 2, generator=generator, dtype=X.dtype)
    return X, objectives(X) + (0.1 + 0.4 * X[:, [0, 4]]) * noise
