"""Measure all that docs/speed.md shows: `python -m benchmarks speed --out benchmarks/results`.

Run it on a machine that is doing nothing else. Each section is stored as soon as it ends, and is
measured again only once the package's commit has changed.
"""

import argparse
import importlib.util
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective import is_non_dominated

from benchmarks.experiments import profile_call, scale
from benchmarks.experiments.timing import Bench, peak_gigabytes
from benchmarks.harness import methods, results
from benchmarks.report import speed_tables
from botorch_qhsri import hsri_weights, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._core.dominance import non_dominated, non_dominated_torch
from botorch_qhsri._qhsri.steps.search import pool as pool_search


def _pair(job: str, seconds: float, other: str, theirs: float) -> dict:
    return {"job": job, "seconds": seconds, "other": other, "other_seconds": theirs}


def peers(bench: Bench) -> Iterator[dict]:
    step = bench.step("hartmann6", 200, 100)

    def joint_qlognei() -> None:
        acquisition = qLogNoisyExpectedImprovement(step.model, step.X)
        options = {"maxiter": bench.size(100)}
        optimize_acqf(
            acquisition, step.bounds, step.q, 4, 128, options, retry_on_optimization_warning=False
        )

    choose = partial(optimize_qhsri, step.model, step.bounds, step.q)
    for name, peer in (
        ("joint qLogNEI", joint_qlognei),
        ("pathwise Thompson sampling", partial(methods.thompson, step)),
    ):
        ours, theirs = bench.beside(choose, peer, 3)
        yield _pair(f"q = {step.q}", ours, name, theirs)
    pair = bench.step("dtlz2", 70, 20)
    choose = partial(optimize_qhsri, pair.model, pair.bounds, pair.q, ref_point=pair.ref_point)
    ours, theirs = bench.beside(choose, partial(methods.qlognehvi, pair), 1)
    job = f"q = {pair.q}, two objectives (DTLZ2, {len(pair.X)} observations)"
    yield _pair(job, ours, "sequential qLogNEHVI", theirs)


def variants(bench: Bench) -> Iterator[dict]:
    step = bench.step("hartmann6", 200, 100)
    columns, ones = torch.arange(6, device=bench.device), step.X.new_ones(6)
    for q, name, keywords in (
        (100, "distinct", {}),
        (1000, "distinct", {}),
        (10_000, "distinct", {}),
        (100, "replicating", {"replicate": True}),
        (10_000, "replicating", {"replicate": True}),
        (100, "sum(x) ≤ 1.5", {"inequality_constraints": [(columns, -ones, -1.5)]}),
        (100, "sum(x) = 1", {"equality_constraints": [(columns, ones, 1.0)]}),
    ):
        job = partial(optimize_qhsri, step.model, step.bounds, bench.size(q), **keywords)
        yield {
            "q": bench.size(q),
            "batch": name,
            "seconds": bench.seconds(job, 9 if q == 100 else 3),
        }


def pool(bench: Bench) -> list[dict]:
    return [bench.apart(_pool)]


def _pool(bench: Bench) -> dict:
    step = bench.step("hartmann6", 1000, 100)
    torch.manual_seed(0)
    choices = torch.rand(bench.size(1_000_000, 6000), 6, dtype=torch.float64).to(bench.device)
    choose = partial(optimize_qhsri_discrete, step.model, choices, step.q, seed=0)

    @torch.no_grad()
    def chunked() -> None:
        for part in choices[: len(choices) // 20].split(512):
            posterior = step.model.posterior(part)
            _ = posterior.mean, posterior.variance

    _ = step.model.posterior(choices[:1]).variance  # fills GPyTorch's caches, which is done once
    turns = []
    for _ in range(bench.turns):
        (batch, _), ours = bench.once(choose)
        turns.append((ours, 20 * bench.once(chunked)[1]))
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    row = {"rows": len(choices), "observations": len(step.X), "q": step.q, "seconds": ours}
    row |= {"gigabytes": peak_gigabytes(), "chunked": theirs}
    unscreened = partial(pool_search.ScreenedPool, screen=False)
    with mock.patch.object(pool_search, "ScreenedPool", unscreened):
        (whole, _), row["unscreened"] = bench.once(choose)
    return row | {"same_batch": torch.equal(batch, whole)}


def layers(bench: Bench) -> Iterator[dict]:
    torch.manual_seed(0)
    for s in (2, 3) if importlib.util.find_spec("qpth") else ():
        assets = torch.rand(bench.size(500), s, dtype=torch.float64, device=bench.device) + 0.1
        weigh = partial(hsri_weights, assets / assets.norm(dim=-1, keepdim=True))
        job = f"Sharpe weights, {len(assets)} non-dominated assets, {s} coordinates"
        yield _pair(
            job, bench.seconds(weigh), "qpth", bench.seconds(partial(weigh, solver="qpth"), 3)
        )
    for s in (2, 4):
        Y = torch.randn(bench.size(200_000), s, dtype=torch.float64, device=bench.device)
        theirs = bench.seconds(partial(is_non_dominated, Y), 1)
        for name, ours in (("", non_dominated), (", as on a GPU", non_dominated_torch)):
            job = f"dominance, {len(Y):,} points, {s} coordinates{name}"
            yield _pair(job, bench.seconds(partial(ours, Y), 3), "BoTorch's filter", theirs)


SECTIONS = {
    "steps": scale.steps,
    "switch": scale.switch,
    "peers": peers,
    "pool": pool,
    "citycovid": scale.citycovid,
    "profile": profile_call.profile,
    "variants": variants,
    "layers": layers,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks speed", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the results folder")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--again", action="store_true", help="also what this commit has stored")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
    given = parser.parse_args(arguments)
    torch.set_num_threads(1)
    bench = Bench(torch.device(given.device), given.small, given.clock)
    settings = {"device": given.device, "small": given.small, "clock": given.clock}
    for name in given.only:
        path = given.out / "speed" / f"{name}.json"
        stored = results.read(path) if path.exists() and not given.again else {}
        if (stored.get("commit"), stored.get("settings")) != (results.commit(), settings):
            print(f"Measuring {name}", flush=True)
            record = {"settings": settings, "rows": list(SECTIONS[name](bench))}
            results.write_record(path, record, given.device)
    print(*speed_tables.make_tables(given.out).values(), sep="\n\n")
