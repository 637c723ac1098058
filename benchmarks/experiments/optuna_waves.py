"""Optuna studies that run in waves: `QHSRISampler` against TPE and `GPSampler`.

    python -m benchmarks optuna                            # whatever is not stored yet
    python -m benchmarks optuna --samplers qhsri --again   # after a change to the algorithm
    python -m benchmarks optuna --conditional              # the spaces with branches, beside TPE

A wave's trials are all asked for before any is told. The first wave is random, and the same for
every sampler. Each problem and sampler has a file of its own, which is rewritten after each run.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import optuna
import torch
from botorch.test_functions import Hartmann, Rosenbrock
from optuna.samplers import BaseSampler, GPSampler, RandomSampler, TPESampler

from benchmarks.harness.results import commit, environment, read, write

_HARTMANN, _HARTMANN3, _ROSENBROCK = Hartmann(6), Hartmann(3), Rosenbrock(8)
_HARTMANN_MINIMUM, _HARTMANN3_MINIMUM = -3.322368011415515, -3.8627799  # BoTorch's are rounded
_SOLVERS = {"cg": (0.3, -2.0), "gmres": (0.0, -3.5), "direct": (0.6, -1.0), "jacobi": (1.0, -4.0)}


def hartmann6(trial: optuna.Trial) -> Callable[[], float]:
    """Like each problem, suggests its parameters and returns what evaluates their gap."""
    x = [trial.suggest_float(f"x{i}", 0, 1) for i in range(6)]
    return lambda: _HARTMANN(torch.tensor(x, dtype=torch.float64)).item() - _HARTMANN_MINIMUM


def rosenbrock8(trial: optuna.Trial) -> Callable[[], float]:
    x = [trial.suggest_float(f"x{i}", -5, 10) for i in range(8)]
    return lambda: _ROSENBROCK(torch.tensor(x, dtype=torch.float64)).item()


def mixed7(trial: optuna.Trial) -> Callable[[], float]:
    """Branin, plus a log scale whose best value depends on a category, integers and a step."""
    a, b = trial.suggest_float("a", -5, 10), trial.suggest_float("b", 0, 15)
    rate = trial.suggest_float("rate", 1e-5, 1e-1, log=True)
    depth, width = trial.suggest_int("depth", 1, 12), trial.suggest_int("width", 8, 512, log=True)
    share = trial.suggest_float("share", 0, 1, step=0.05)
    cost, best_rate = _SOLVERS[trial.suggest_categorical("solver", list(_SOLVERS))]

    def gap() -> float:
        valley = b - 5.1 * (a / (2 * math.pi)) ** 2 + 5 * a / math.pi - 6
        branin = valley**2 + 10 * (1 - 1 / (8 * math.pi)) * (math.cos(a) + 1)
        size = math.log2(width / 96) + (depth - 7) / 3
        rest = size**2 / 4 + (depth - 7) ** 2 / 30 + 3 * (share - 0.35) ** 2
        return branin / 20 + cost + (math.log10(rate) - best_rate) ** 2 / 2 + rest

    return gap


def solvers(trial: optuna.Trial) -> Callable[[], float]:
    """Three solvers share a rate, and each has settings of its own."""
    solver = trial.suggest_categorical("solver", ["sgd", "adam", "lbfgs"])
    rate = math.log10(trial.suggest_float("rate", 1e-5, 1, log=True))
    if solver == "sgd":
        momentum = trial.suggest_float("momentum", 0, 1)
        gap = (rate + 2 * momentum) ** 2 / 4 + 2 * (momentum - 0.9) ** 2
        gap += 0.1 * (not trial.suggest_categorical("nesterov", [False, True]))
    elif solver == "adam":
        first, second = (trial.suggest_float(name, 0.5, 1) for name in ("beta1", "beta2"))
        gap = 0.05 + (rate + 3) ** 2 / 8 + (first - 0.9) ** 2 + (second - 0.95) ** 2
    else:
        gap = 0.2 + rate**2 / 50 + 1 / trial.suggest_int("memory", 2, 50)
    return lambda: gap


def tree(trial: optuna.Trial) -> Callable[[], float]:
    """Three binary choices, each under the last. Every node has a variable."""
    path, gap = "", 0.0
    for _ in range(3):
        path += trial.suggest_categorical(f"turn{path}", ["0", "1"])
        gap += (trial.suggest_float(f"x{path}", -1, 1) - 0.7 * math.cos(int("1" + path, 2))) ** 2
    return lambda: gap + (int(path, 2) + 3) % 8 / 20


def layers(trial: optuna.Trial) -> Callable[[], float]:
    """A number of layers, each with a width and a dropout."""
    count = trial.suggest_int("layers", 1, 4)
    rate = math.log10(trial.suggest_float("rate", 1e-5, 1e-1, log=True))
    gap = (count - 3) ** 2 / 10 + (rate + 1.5 + count / 2) ** 2 / 4
    for i in range(count):
        width = math.log2(trial.suggest_int(f"width{i}", 8, 512, log=True))
        dropout = trial.suggest_float(f"dropout{i}", 0, 0.6)
        gap += (width - 7 + i) ** 2 / 40 + (dropout - (width - 4) / 10) ** 2
    return lambda: gap


def basins(trial: optuna.Trial) -> Callable[[], float]:
    """Three unrelated functions. The one with the best minimum is the worst on average."""
    kind = trial.suggest_categorical("kind", ["bowl", "ripples", "hartmann"])
    x = [trial.suggest_float(f"{kind}{i}", 0, 1) for i in range(3)]
    if kind == "bowl":
        return lambda: 0.5 + sum((v - 0.4) ** 2 for v in x)
    if kind == "ripples":
        return lambda: 0.2 + sum((v - 0.6) ** 2 + math.sin(9 * (v - 0.6)) ** 2 / 2 for v in x)
    return lambda: _HARTMANN3(torch.tensor(x, dtype=torch.float64)).item() - _HARTMANN3_MINIMUM


def _qhsri(seed: int) -> BaseSampler:
    from botorch_qhsri.optuna import QHSRISampler

    return QHSRISampler(seed=seed)


FLAT, CONDITIONAL = (hartmann6, rosenbrock8, mixed7), (solvers, tree, layers, basins)
PROBLEMS = {problem.__name__: problem for problem in (*FLAT, *CONDITIONAL)}
SAMPLERS: dict[str, Callable[[int], BaseSampler]] = {
    "qhsri": _qhsri,
    "tpe": lambda seed: TPESampler(multivariate=True, constant_liar=True, seed=seed),
    "gp": lambda seed: GPSampler(deterministic_objective=True, seed=seed),
}


def run(problem: str, sampler: str, seed: int, waves: int, size: int) -> dict:
    """The best gap after each wave, and the CPU seconds of asking and telling after the first."""
    study = optuna.create_study(sampler=RandomSampler(seed))
    gaps, seconds = [], []
    for wave in range(waves):
        if wave == 1:
            with warnings.catch_warnings(
                action="ignore", category=optuna.exceptions.ExperimentalWarning
            ):
                study.sampler = SAMPLERS[sampler](seed)
        start = time.process_time()
        trials = [(trial := study.ask(), PROBLEMS[problem](trial)) for _ in range(size)]
        asked = time.process_time()
        values = [evaluate() for _, evaluate in trials]
        evaluated = time.process_time()
        for (trial, _), value in zip(trials, values, strict=True):
            study.tell(trial, value)
        seconds.append(asked - start + time.process_time() - evaluated)
        gaps.append(study.best_value)
    return {"seed": seed, "gaps": gaps, "cpu": sum(seconds[1:])}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks optuna",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--waves", type=int, default=3, help="the random one included")
    parser.add_argument("--size", type=int, default=100, help="trials in a wave")
    parser.add_argument("--again", action="store_true", help="repeat runs that are stored")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/optuna"))
    parser.add_argument("--conditional", action="store_true", help="defaults for those problems")
    parser.set_defaults(problems=[problem.__name__ for problem in FLAT])
    if parser.parse_args(arguments).conditional:
        names, seeds = [problem.__name__ for problem in CONDITIONAL], list(range(8))
        parser.set_defaults(
            problems=names, samplers=["qhsri", "tpe"], seeds=seeds, waves=5, size=30
        )
    args = parser.parse_args(arguments)
    if args.waves < 2 or args.size < 1:
        parser.error(f"--waves must be 2 or more and --size positive: {args.waves}, {args.size}.")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    torch.set_num_threads(1)
    made_with = {
        "commit": commit(),
        "environment": environment("cpu") | {"optuna": optuna.__version__},
    }
    for seed, problem, sampler in itertools.product(args.seeds, args.problems, args.samplers):
        case = {"problem": problem, "sampler": sampler, "waves": args.waves, "size": args.size}
        path = args.out / f"{problem}_{sampler}_{args.waves}x{args.size}.json"
        runs = {run["seed"]: run for run in read(path)["runs"]} if path.exists() else {}
        if args.again or seed not in runs:
            runs[seed] = run(**case, seed=seed)
            print(problem, sampler, runs[seed], flush=True)
            runs[seed] |= made_with
            write(path, {**case, "runs": [runs[key] for key in sorted(runs)]})
