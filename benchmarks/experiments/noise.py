"""How well the noise is learnt, beside hetGPy: `python -m benchmarks noise`."""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.harness.results import environment, write
from benchmarks.problems.synthetic import NoisyBranin, NoisyHartmann6
from benchmarks.report.noise_tables import LEARNT, make_tables
from botorch_qhsri import fit_gp
from botorch_qhsri._extras import require

HELD_OUT = 2000
HETGPY_ITERATIONS = 500


@dataclass(frozen=True)
class Case:
    """A function and its noise deviation on the unit cube, and the range of runs per design."""

    name: str
    dim: int
    function: Callable[[Tensor], Tensor]
    deviation: Callable[[Tensor], Tensor]
    designs: int
    runs: tuple[int, int]


class Prediction(NamedTuple):
    mean: Tensor
    variance: Tensor
    noise: Tensor


class Scores(NamedTuple):
    noise_error: float  # root mean square of log(learnt deviation / true deviation)
    log_score: float  # mean log density of new runs, less that under the true model
    run_coverage: float  # share of new runs inside the 95% interval
    mean_coverage: float  # share of the function's values inside the noise-free 95% interval


def _wave(X: Tensor) -> Tensor:
    return 2 * torch.sin(7 * X[:, 0]) + X[:, -1].square()


def _swell(X: Tensor) -> Tensor:
    return 0.4 * torch.exp(1.2 * torch.sin(2 * math.pi * X.mean(-1)))


def _ramp(X: Tensor) -> Tensor:
    return 0.05 + X[:, 0]


def _level(X: Tensor) -> Tensor:
    return torch.full_like(X[:, 0], 0.5)


_BRANIN, _HARTMANN = NoisyBranin(), NoisyHartmann6()
CASES = [
    Case("wave, swelling noise", 1, _wave, _swell, 20, (10, 10)),
    Case("wave, swelling noise", 1, _wave, _swell, 150, (1, 1)),
    Case("wave, swelling noise", 2, _wave, _swell, 80, (1, 8)),
    Case("wave, rising noise", 2, _wave, _ramp, 150, (1, 1)),
    Case("wave, constant noise", 2, _wave, _level, 50, (5, 5)),
    Case("noisy Branin", 2, _BRANIN.evaluate_true, _BRANIN.deviation, 50, (5, 5)),
    Case("noisy Hartmann6", 6, _HARTMANN.evaluate_true, _HARTMANN.deviation, 100, (5, 5)),
]

Method = Callable[[Tensor, Tensor, Tensor], Prediction]


def ours(X: Tensor, y: Tensor, held_out: Tensor) -> Prediction:
    """`fit_gp`, held to the kernel of the paper."""
    model = fit_gp(X, y, [[0] * X.shape[1], [1] * X.shape[1]], noisy=True, kernel="matern52")
    with torch.no_grad():
        parts = [model.posterior(chunk) for chunk in held_out.split(250)]
    mean = torch.cat([part.mean for part in parts])
    variance = torch.cat([part.variance for part in parts])
    return Prediction(mean[:, 0], variance[:, 0], model.noise_variance(held_out)[:, 0])


def hetgpy(X: Tensor, y: Tensor, held_out: Tensor) -> Prediction:
    """hetGPy's joint fit with the same kernel, its own bounds, and five times its iterations."""
    model = require("hetgpy", extra="bench").hetGP()
    model.mleHetGP(
        X.numpy(), y.numpy(), covtype="Matern5_2", maxit=HETGPY_ITERATIONS, settings={"trace": -1}
    )
    result = model.predict(held_out.numpy())
    return Prediction(*(torch.tensor(result[key]).flatten() for key in ("mean", "sd2", "nugs")))


METHODS: dict[str, Method] = {"fit_gp": ours, "hetGPy": hetgpy}


def measure(case: Case, method: Method, seed: int) -> Scores:
    """Fit `method` to one data set of `case`, and score it on new runs at uniform points."""
    generator = torch.Generator().manual_seed(seed)

    def run(X: Tensor) -> Tensor:
        noise = torch.randn(len(X), generator=generator, dtype=X.dtype)
        return case.function(X) + case.deviation(X) * noise

    designs = SobolEngine(case.dim, scramble=True, seed=seed).draw(case.designs, dtype=torch.double)
    counts = torch.randint(case.runs[0], case.runs[1] + 1, (case.designs,), generator=generator)
    X = designs.repeat_interleave(counts, 0)
    held_out = torch.rand(HELD_OUT, case.dim, generator=generator, dtype=X.dtype)
    mean, variance, noise = method(X, run(X), held_out)

    y, truth, deviation = run(held_out), case.function(held_out), case.deviation(held_out)
    predictive = torch.distributions.Normal(mean, (variance + noise).sqrt())
    ideal = torch.distributions.Normal(truth, deviation)
    return Scores(
        float((noise.sqrt() / deviation).log().square().mean().sqrt()),
        float((predictive.log_prob(y) - ideal.log_prob(y)).mean()),
        float(((y - mean).abs() < 1.96 * predictive.stddev).double().mean()),
        float(((truth - mean).abs() < 1.96 * variance.sqrt()).double().mean()),
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks noise", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="data sets for each case")
    parser.add_argument("--small", action="store_true", help="the first case and one seed")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {args.seeds}")
    cases, seeds = (CASES[:1], 1) if args.small else (CASES, args.seeds)

    rows = [
        {
            "case": case.name,
            "dim": case.dim,
            "designs": case.designs,
            "runs": case.runs,
            "scores": {
                name: [measure(case, method, seed)._asdict() for seed in range(seeds)]
                for name, method in METHODS.items()
            },
        }
        for case in cases
    ]
    write(args.out / LEARNT, {"rows": rows, "environment": environment("cpu")})
    print(make_tables(args.out)["noise-learnt"])
