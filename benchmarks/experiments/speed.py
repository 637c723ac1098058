"""Measure all that docs/speed.md shows: `python -m benchmarks speed --out benchmarks/results`.

Run it on a machine that is doing nothing else. Each section is stored as soon as it ends, and is
measured again only once the package's commit has changed. With `--device cuda`, the first section
checks that device against the CPU, and the command fails if they disagree.
"""

import argparse
import importlib.util
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective import is_non_dominated
from torch.quasirandom import SobolEngine

from benchmarks.experiments import agreement, campaign_speed, profile_call, scale
from benchmarks.experiments.timing import Bench, peak_gigabytes
from benchmarks.harness import methods, results
from benchmarks.problems import make_task
from benchmarks.report import speed_tables
from benchmarks.report.pages import fill_page
from botorch_qhsri import hsri_weights, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._core.dominance import non_dominated, non_dominated_torch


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
    evaluate, points = make_task("hartmann6").evaluate, SobolEngine(6, scramble=True, seed=1)
    top_decile = evaluate(points.draw(2**14, dtype=torch.float64)).quantile(0.9)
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
            "top": float((evaluate(job(seed=0)[0].cpu()) > top_decile).double().mean()),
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
        turns.append((bench.once(choose)[1], 20 * bench.once(chunked)[1]))
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    row = {"rows": len(choices), "observations": len(step.X), "q": step.q, "seconds": ours}
    return row | {"gigabytes": peak_gigabytes(), "chunked": theirs}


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
    "agreement": agreement.agreement,
    "steps": scale.steps,
    "single": campaign_speed.single_steps,
    "growth": campaign_speed.growth,
    "campaigns": campaign_speed.campaigns,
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
    parser.add_argument("--only", nargs="+", choices=SECTIONS)
    parser.add_argument("--again", action="store_true", help="also what this commit has stored")
    parser.add_argument("--page", type=Path, help="a Markdown file whose speed tables to rewrite")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
    given = parser.parse_args(arguments)
    if given.page and not given.page.is_file():
        raise ValueError(f"--page must be a Markdown file, got {given.page}.")
    torch.set_num_threads(1)
    bench = Bench(torch.device(given.device), given.small, given.clock)
    settings = {"device": given.device, "small": given.small, "clock": given.clock}
    # The CPU needs no check against itself, and the other two measure the CPU on any device.
    needless = {"agreement"} if bench.device.type == "cpu" else {"campaigns", "profile"}
    for name in given.only or [name for name in SECTIONS if name not in needless]:
        path = given.out / "speed" / f"{name}.json"
        stored = results.read(path) if path.exists() and not given.again else {}
        if (stored.get("commit"), stored.get("settings")) != (results.commit(), settings):
            print(f"Measuring {name}", flush=True)
            record = {"settings": settings, "rows": list(SECTIONS[name](bench))}
            results.write_record(path, record, given.device)
        if name == "agreement" and not all(row["agrees"] for row in results.read(path)["rows"]):
            table = speed_tables.stored_tables(given.out)["speed-agreement"]
            raise SystemExit(f"{table}\n\n{given.device} disagrees with the CPU. Please report it.")
    if given.page:
        page = fill_page(given.page.read_text("utf-8"), speed_tables.make_tables(given.out))
        given.page.write_text(page, "utf-8")
    for name, table in speed_tables.stored_tables(given.out).items():
        print(f"\n{name}\n\n{table}")
