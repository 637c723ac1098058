"""Problems from the suites of IOHexperimenter, COCO, pymoo and BoTorch."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import torch

from benchmarks.problems import make_task
from benchmarks.problems.scored.base import (
    Problem,
    box,
    by_rows,
    with_front,
    with_noise,
    with_optimum,
)
from botorch_qhsri._extras import require


def bbob(function: int, d: int, instance: int) -> Problem:
    """A BBOB function, less its least value."""
    f = require("ioh", extra="bench").get_problem(function, instance, d)
    return with_optimum(by_rows(lambda x: f(x) - f.optimum.y), box(d, -5, 5), 0, 10)


def proportional_noise(share: float, function: int, d: int, instance: int) -> Problem:
    return with_noise(bbob(function, d, instance), lambda Y: share * Y, 10)


def constant_noise(function: int, d: int, instance: int) -> Problem:
    """Noise of a tenth of the median value over the box."""
    problem = bbob(function, d, instance)
    typical = np.median(problem.run(problem.sobol(256), np.random.default_rng(0)))
    return with_noise(problem, lambda _: 0.1 * typical, 5)


def few_matter(function: int, active: int, instance: int) -> Problem:
    """A BBOB function of `active` of 100 variables."""
    inner = bbob(function, active, instance)
    columns = np.random.default_rng([function, instance]).permutation(100)[:active]
    return Problem(
        box(100, -5, 5),
        lambda X, rng: inner.run(X[:, columns], rng),
        lambda X: inner.gap(X[:, columns]),
        inner.decades,
    )


def binary(function: int, d: int, instance: int) -> Problem:
    """A function of IOH's PBO suite. An instance flips and shuffles its bits."""
    ioh = require("ioh", extra="bench")
    f = ioh.get_problem(function, 1, d, ioh.ProblemClass.PBO)
    rng = np.random.default_rng([function, instance])
    order, flips = rng.permutation(d), rng.integers(2, size=d)
    loss = by_rows(lambda x: -f((x.astype(int) ^ flips)[order].tolist()))
    return with_optimum(loss, box(d, 0, 1), -f.optimum.y, 2, integers=d)


def _coco(suite: str, function: int, d: int, instance: int) -> tuple[Any, str]:
    """A COCO problem, and its log of one run, which alone states the best value."""
    cocoex = require("cocoex", extra="bench")
    cocoex.log_level("error")
    problems = cocoex.Suite(
        suite, f"instances: {instance}", f"dimensions: {d} function_indices: {function}"
    )
    with tempfile.TemporaryDirectory() as folder:
        kind = "bbob-biobj" if suite == "bbob-biobj" else "bbob"
        logged = problems.get_problem(0)
        logged.observe_with(cocoex.Observer(kind, f"outer_folder: {folder}"))
        logged(logged.initial_solution)
        logged.free()
        log = next(Path(folder).rglob("*.tdat")).read_text()
    return problems.get_problem(0), log


def _logged(pattern: str, log: str) -> float:
    (value,) = set(re.findall(pattern, log))
    return float(value)


def mixed_integer(function: int, d: int, instance: int) -> Problem:
    f, log = _coco("bbob-mixint", function, d, instance)
    bounds, optimum = np.array([f.lower_bounds, f.upper_bounds]), _logged(r"Fopt \((.*?)\)", log)
    return with_optimum(by_rows(f), bounds, optimum, 8, integers=f.number_of_integer_variables)


def constrained_bbob(function: int, d: int, instance: int) -> Problem:
    f, log = _coco("bbob-constrained", function, d, instance)
    outputs, optimum = by_rows(lambda x: [f(x), *f.constraint(x)]), _logged(r"Fopt \((.*?)\)", log)
    return with_optimum(outputs, box(d, -5, 5), optimum, 8, constraints=f.number_of_constraints)


def bbob_pair(function: int, d: int, instance: int) -> Problem:
    """Two BBOB functions, with COCO's nadir and its best known hypervolume."""
    f, log = _coco("bbob-biobj", function, d, instance)
    parts = re.findall(r"bbob_f(\d+)_i(\d+)", log)
    get = require("ioh", extra="bench").get_problem
    ideal = np.array([get(int(number), int(each), d).optimum.y for number, each in parts])
    nadir = np.array(f.largest_fvalues_of_interest)
    volume = _logged(r"reference value = (\S+)", log) * (nadir - ideal).prod()
    return with_front(by_rows(f), box(d, -5, 5), nadir, volume)


def _pymoo(name: str, instance: int, **sizes: int) -> tuple[Any, Any, np.ndarray]:
    """A problem of pymoo's, its outputs and bounds. An instance mirrors some of its variables."""
    problem = require("pymoo.problems", extra="bench").get_problem(name, **sizes)
    mirrored = np.random.default_rng(instance).random(problem.n_var) < 0.5

    def outputs(X: np.ndarray) -> np.ndarray:
        X = np.where(mirrored, problem.xl + problem.xu - X, X).clip(problem.xl, problem.xu)
        with np.errstate(all="ignore"):
            return np.hstack(problem.evaluate(X, return_values_of=["F", "G"]))

    return problem, outputs, np.array([problem.xl, problem.xu], dtype=float)


def g_problem(name: str, instance: int) -> Problem:
    problem, outputs, bounds = _pymoo(name, instance)
    optimum = float(problem.pareto_front().min())
    return with_optimum(outputs, bounds, optimum, 8, constraints=problem.n_ieq_constr)


def known_front(name: str, d: int, p: int, instance: int) -> Problem:
    """A ZDT problem, or one of WFG4 to WFG9 and DTLZ2, whose fronts lie on an ellipsoid."""
    sizes = {"n_var": d} if name.startswith("zdt") else {"n_var": d, "n_obj": p}
    problem, outputs, bounds = _pymoo(name, instance, **sizes)
    if name.startswith("zdt"):
        ref_point = np.array([1.1, 2.0])
        volume = moocore.hypervolume(problem.pareto_front(20_000), ref=ref_point)
    else:
        radii = np.ones(p) if name == "dtlz2" else 2.0 * np.arange(1, p + 1)
        ref_point, volume = 1.1 * radii, (1.1**p - np.pi / {2: 4, 3: 6}[p]) * radii.prod()
    return with_front(outputs, bounds, ref_point, volume)


def noisy_front(problem: Problem) -> Problem:
    """Noise of a tenth of each objective's interquartile range over the box."""
    Y = problem.run(problem.sobol(256), np.random.default_rng(0))
    deviation = 0.1 * np.subtract(*np.quantile(Y, [0.75, 0.25], axis=0))
    return with_noise(problem, lambda _: deviation, 3)


def classic(name: str, instance: int) -> Problem:
    """One of `PROBLEMS`, with its own noise. An instance mirrors some of its variables."""
    task = make_task(name)
    mirrored = np.random.default_rng(instance).random(task.dim) < 0.5

    def outputs(X: np.ndarray, noise: bool = False) -> np.ndarray:
        return -task.evaluate(torch.tensor(np.where(mirrored, 1 - X, X)), noise).numpy()

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with torch.random.fork_rng():
            torch.manual_seed(int(rng.integers(2**31)))
            return outputs(X, noise=task.noisy)

    cube = box(task.dim, 0, 1)
    if task.ref_point is None:
        problem = with_optimum(outputs, cube, -task.optimum, 5 if task.noisy else 8)
    else:
        problem = with_front(outputs, cube, -task.ref_point.numpy(), task.optimum)
    return replace(problem, run=run, noisy=task.noisy)
