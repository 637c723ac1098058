"""How long one batch takes to choose, beside the peers: `python -m benchmarks.speed`.

Models are fitted beforehand. Run it on a machine that is doing nothing else.
"""

import argparse
import importlib.util
import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective import is_non_dominated
from torch.quasirandom import SobolEngine

from benchmarks import methods
from benchmarks.loop import fit_model
from benchmarks.metrics import timed
from benchmarks.problems import make_task
from benchmarks.results import environment
from botorch_qhsri import hsri_weights, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._core.dominance import non_dominated, non_dominated_torch

Row = tuple[str, float, str, float | None]  # a job and its seconds, beside another and its seconds


@dataclass(frozen=True)
class Bench:
    device: torch.device
    small: bool = False

    def size(self, full: int) -> int:
        return max(full // 50, 2) if self.small else full

    def seconds(self, job: Callable[[], object], repeats: int = 9, first_seed: int = 0) -> float:
        """The median of `repeats` seeded runs."""
        times = []
        for seed in range(1 if self.small else repeats):
            torch.manual_seed(first_seed + seed)
            with timed(self.device) as clock:
                job()
            times.append(clock.wall)
        return statistics.median(times)

    def beside(
        self, ours: Callable[[], object], theirs: Callable[[], object], repeats: int
    ) -> tuple[float, float]:
        """The median seconds of two jobs that take turns, so that a machine's drift hits both."""
        turns = [
            (self.seconds(ours), self.seconds(theirs, 1, first_seed=turn))
            for turn in range(1 if self.small else repeats)
        ]
        first, second = map(statistics.median, zip(*turns, strict=True))
        return first, second

    def step(self, problem: str, n: int, q: int) -> methods.Step:
        """A model of `n` Sobol observations, and what the peers need beside it."""
        task = make_task(problem)
        sobol = SobolEngine(task.dim, scramble=True, seed=0)
        X = sobol.draw(max(self.size(n), 20), dtype=torch.float64)
        X, Y = X.to(self.device), task.evaluate(X).to(self.device)
        ref_point = None if task.ref_point is None else task.ref_point.to(X)
        return methods.Step(
            fit_model(X, Y), X, Y, self.size(q), False, ref_point, None, sobol, lambda *_: None
        )


def peers(bench: Bench) -> Iterator[Row]:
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
        ours, theirs = bench.beside(choose, peer, 5)
        yield f"q = {step.q}", ours, name, theirs
    pair = bench.step("dtlz2", 70, 20)
    ours, theirs = bench.beside(partial(methods.qhsri, pair), partial(methods.qlognehvi, pair), 1)
    job = f"q = {pair.q}, two objectives (DTLZ2, {len(pair.X)} observations)"
    yield job, ours, "sequential qLogNEHVI", theirs


def scaling(bench: Bench) -> Iterator[Row]:
    step = bench.step("hartmann6", 200, 100)
    large = bench.size(10_000)

    def seconds(q: int, **keywords: object) -> float:
        return bench.seconds(lambda: optimize_qhsri(step.model, step.bounds, q, **keywords))

    for name, replicate in (("replicating", True), ("distinct", False)):
        few, many = (seconds(q, replicate=replicate) for q in (step.q, large))
        yield f"q = {step.q}, {name}", few, f"q = {large:,}, {name}", many
    columns, ones = torch.arange(6, device=bench.device), step.X.new_ones(6)
    for name, rule in (
        ("sum(x) <= 1.5", {"inequality_constraints": [(columns, -ones, -1.5)]}),
        ("sum(x) = 1", {"equality_constraints": [(columns, ones, 1.0)]}),
    ):
        yield f"q = {step.q}", few, f"q = {step.q}, {name}", seconds(step.q, **rule)


def pool(bench: Bench) -> Iterator[Row]:
    # In a new process, so that the peak memory is this job's own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor.submit(_pool, bench, torch.get_num_threads()).result()


def _pool(bench: Bench, threads: int) -> Row:
    import resource

    torch.set_num_threads(threads)
    step = bench.step("hartmann6", 1000, 100)
    choices = torch.rand(bench.size(1_000_000), 6, dtype=torch.float64, device=bench.device)
    ours = bench.seconds(lambda: optimize_qhsri_discrete(step.model, choices, step.q), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9

    @torch.no_grad()
    def chunked() -> None:
        for part in choices[: len(choices) // 10].split(512):
            posterior = step.model.posterior(part)
            _ = posterior.mean, posterior.variance

    return (
        f"q = {step.q} of {len(choices):,} rows, {len(step.X):,} observations, peak {peak:.2f} GB",
        ours,
        "`model.posterior` in chunks of 512 (a tenth of the rows, times 10)",
        10 * bench.seconds(chunked, 1),
    )


def layers(bench: Bench) -> Iterator[Row]:
    torch.manual_seed(0)
    has_qpth = importlib.util.find_spec("qpth") is not None
    for s in (2, 3):
        assets = torch.rand(bench.size(500), s, dtype=torch.float64, device=bench.device) + 0.1
        assets /= assets.norm(dim=-1, keepdim=True)
        yield (
            f"Sharpe weights, {len(assets)} non-dominated assets, {s} coordinates",
            bench.seconds(lambda a=assets: hsri_weights(a)),
            "qpth" if has_qpth else "qpth (not installed)",
            bench.seconds(lambda a=assets: hsri_weights(a, solver="qpth"), 3) if has_qpth else None,
        )
    for s in (2, 4):
        Y = torch.randn(bench.size(200_000), s, dtype=torch.float64, device=bench.device)
        theirs = bench.seconds(lambda Y=Y: is_non_dominated(Y), 1)
        for name, ours in (("", non_dominated), (", tensors only", non_dominated_torch)):
            job = f"dominance, {len(Y):,} points, {s} coordinates{name}"
            yield job, bench.seconds(lambda f=ours, Y=Y: f(Y), 3), "`is_non_dominated`", theirs


SECTIONS = {"peers": peers, "scaling": scaling, "pool": pool, "layers": layers}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
    given = parser.parse_args(arguments)
    torch.set_num_threads(given.threads)
    bench = Bench(torch.device(given.device), given.small)
    print(environment(given.device), end="\n\n")
    print("| qHSRI | seconds | beside | seconds | ratio |\n| --- | ---: | --- | ---: | ---: |")
    for name in given.only:
        for job, seconds, other, theirs in SECTIONS[name](bench):
            figures = " | " if theirs is None else f"{theirs:.3g} | {theirs / seconds:.1f}"
            print(f"| {job} | {seconds:.3g} | {other} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
