"""Campaigns of each kind, single steps, and steps ten times as large. See `experiments.speed`."""

import statistics
from collections.abc import Iterator
from functools import partial

import torch
from torch.quasirandom import SobolEngine

from benchmarks.experiments.timing import Bench, peak_gigabytes
from benchmarks.harness.scoring import play
from benchmarks.problems import make_task
from benchmarks.problems.scored import suites
from benchmarks.problems.scored.families import Case
from botorch_qhsri import Optimizer, fit_gp, optimize_qhsri

# The first is the unit of the others.
CAMPAIGNS = {
    "BBOB in 8 variables": [partial(suites.bbob, f, 8, 1) for f in (2, 8, 15, 21)],
    "the same with 30% noise": [partial(suites.proportional_noise, 0.3, f, 8, 1) for f in (8, 15)],
    "8 outcome constraints (G7)": [partial(suites.g_problem, "g7", 1)],
    "49 binary variables": [partial(suites.binary, f, 49, 1) for f in (2, 19)],
    "100 variables, of which 5 matter": [partial(suites.few_matter, f, 5, 1) for f in (8, 15)],
}
USUAL = {"outputs": 2, "variables": 10, "q": 1000, "runs": 10_000}
_DESIGNS = 300


def campaigns(bench: Bench) -> Iterator[dict]:
    batches, q = (2, 10) if bench.small else (10, 100)
    for kind, problems in CAMPAIGNS.items():
        cases = [Case(kind, make, q, batches) for make in problems[: 1 if bench.small else None]]
        seconds = statistics.mean(play("", case, "qhsri")["seconds"] for case in cases)
        yield {"kind": kind, "problems": len(cases), "seconds": seconds}


def single_steps(bench: Bench) -> Iterator[dict]:
    """A whole step of an `Optimizer`, and the mean of those that add one result and one design."""
    evaluate = make_task("hartmann12").evaluate
    X = SobolEngine(12, scramble=True, seed=0).draw(bench.size(1000, 50), dtype=torch.float64)
    bounds = X.new_tensor([[0.0] * 12, [1.0] * 12]).to(bench.device)

    def told() -> Optimizer:
        optimizer = Optimizer(bounds, seed=0)
        optimizer.tell(X.to(bounds), evaluate(X).to(bounds))
        return optimizer

    def one_more() -> None:
        x = optimizer.X_pending
        optimizer.tell(x, evaluate(x.cpu()).to(x))
        optimizer.ask(1)

    whole = bench.seconds(lambda: told().ask(bench.size(1000)), 3)
    (optimizer := told()).ask(1)
    times = [bench.once(one_more)[1] for _ in range(bench.size(20))]  # the last of 20 refits
    yield {
        "designs": len(X),
        "whole": whole,
        "kept": statistics.mean(times[:-1]),
        "refit": times[-1],
    }


def growth(bench: Bench) -> list[dict]:
    return [bench.apart(_growth, name) for name in USUAL]


def _growth(bench: Bench, name: str) -> dict:
    row: dict = {"of": name, "size": USUAL[name]}
    for key, times in (("usual", 1), ("tenfold", 10)):
        seconds = bench.seconds(partial(_step, bench, name, times * USUAL[name]), 3)
        row[key] = {"seconds": seconds, "gigabytes": peak_gigabytes()}
    return row


def _step(bench: Bench, name: str, size: int) -> None:
    """Fit and choose with one of the sizes in `USUAL` set. Further outputs are constrained."""
    sizes = {"outputs": 1, "variables": 10, "q": 100, "runs": _DESIGNS} | {name: size}
    m, d = (bench.size(sizes[key], 2 if key == name else 1) for key in ("outputs", "variables"))
    n, runs, noisy = bench.size(_DESIGNS, 20), bench.size(sizes["runs"], 20), name == "runs"
    X = torch.rand(n, d, dtype=torch.float64)[torch.arange(runs) % n]
    Y = (3 * X[..., None] + 6 * torch.rand(d, m)).sin().sum(1) / d**0.5
    X, Y = X.to(bench.device), (Y + 0.3 * noisy * torch.randn_like(Y)).to(bench.device)
    bounds = X.new_tensor([[0.0] * d, [1.0] * d])
    limits = {j: (float(Y[:, j].quantile(0.1)), None) for j in range(1, m)}
    model, q = fit_gp(X, Y, bounds, noisy), bench.size(sizes["q"])
    optimize_qhsri(model, bounds, q, replicate=noisy, outcome_constraints=limits or None)
