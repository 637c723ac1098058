"""`qhsri compare`."""

import math
import uuid
import warnings
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor
from tqdm import tqdm

from botorch_qhsri._campaign.evaluation import Task, evaluate_here
from botorch_qhsri._campaign.processes import stop_processes
from botorch_qhsri._campaign.workers import evaluate_in_worker
from botorch_qhsri._errors import EvaluationError
from botorch_qhsri._study.cli.arguments import is_study
from botorch_qhsri._study.cli.run import usable_device
from botorch_qhsri._study.cli.targets import botorch_function, find_problem, refuse
from botorch_qhsri._study.compare import methods, report
from botorch_qhsri._study.compare.limits import Limits
from botorch_qhsri._study.compare.loop import Plan, closed_loop
from botorch_qhsri._study.compare.report import Curves, Measure
from botorch_qhsri._study.compare.stated import StatedSearch, StatedTask
from botorch_qhsri._study.file import Study, read_study
from botorch_qhsri._study.report.text import known_value
from botorch_qhsri._study.sheets.cells import printable
from botorch_qhsri._study.simulators import Command, Function

_METHODS: dict[str, tuple[str, methods.Method]] = {
    "qhsri": ("qHSRI Optimizer", methods.Standalone(StatedSearch)),
    "generator": ("qHSRI generator", methods.generator),
    "qlognei": ("qLogNEI", methods.qlognei),
    "qlognehvi": ("qLogNEHVI", methods.qlognehvi),
    "thompson": ("Thompson", methods.thompson),
    "sobol": ("Sobol", methods.sobol),
}


def compare(arguments: Namespace) -> None:
    """Run each method on each seed, print a table, and draw it if asked to."""
    figure = arguments.plot and _figure_for(Path(arguments.plot))
    like = torch.empty(0, dtype=torch.float64, device=usable_device(arguments.device))
    task, measure = (_study if is_study(arguments.function) else _test_function)(arguments)
    chosen = _chosen(arguments.methods, task.num_objectives)
    plan, limits = Plan(arguments.q, arguments.batches), Limits(arguments.batch_limit, math.inf)
    title = printable(task.keywords["name"] or arguments.function)
    print(f"{title}: {plan.batches} x {plan.q} on {like.device}, seeds: {arguments.seeds}")
    runs: dict[str, list[dict]] = {label: [] for label in chosen}
    total = arguments.seeds * len(chosen) * plan.batches
    try:
        with tqdm(total=total, unit="batch", leave=False, disable=arguments.quiet or None) as bar:
            _ignore_botorchs_retries()
            for seed in range(arguments.seeds):
                for label, method in chosen.items():
                    bar.set_description(f"{label}, seed {seed}")
                    run = closed_loop(task, method, plan, seed, like, limits, bar.update)
                    runs[label].append(run)
    finally:  # after Ctrl-C, the seeds that every method has finished still count
        if seeds := min(map(len, runs.values())):
            curves = {label: Curves.of(own[:seeds], measure) for label, own in runs.items()}
            print("" if seeds == arguments.seeds else f"Seeds that were finished: {seeds}\n")
            print(printable(report.table(curves, measure)))
            if figure:
                report.draw(figure, curves, measure, title)
                figure.savefig(arguments.plot)


def _ignore_botorchs_retries() -> None:
    """The peers warn whenever they add jitter or restart a search, hundreds of times in a run."""
    for start in ("A not p.d., added jitter", "Optimization failed", "`scipy_minimize` terminated"):
        warnings.filterwarnings("ignore", start)


def _figure_for(path: Path) -> Any:
    """An empty figure, once it is clear that it can be saved as `path`."""
    figure = report.new_figure()
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or not path.parent.is_dir():
        raise ValueError(f"--plot must be a .png, .pdf or .svg file in a folder, got {path}.")
    return figure


def _chosen(names: list[str] | None, objectives: int) -> dict[str, methods.Method]:
    unfit = "qlognehvi" if objectives == 1 else "qlognei"
    if unfit in (names or ()):
        raise ValueError(f"--methods {unfit} cannot take {objectives} objective(s).")
    return dict(_METHODS[name] for name in _METHODS if name in (names or _METHODS.keys() - {unfit}))


def _test_function(arguments: Namespace) -> tuple[StatedTask, Measure]:
    if ":" in arguments.function:
        raise ValueError(f'Name it in a study, as function = "{arguments.function}".')
    target = botorch_function(find_problem(arguments.function), arguments)
    problem: Any = target.problem

    def outputs(X: Tensor, noise: bool = True) -> Tensor:
        parts = [problem(X, noise=noise)]
        parts += [problem.evaluate_slack(X, noise)] if hasattr(problem, "evaluate_slack") else []
        return torch.column_stack(parts)

    keywords = target.keywords | {"bounds": target.bounds}
    task = StatedTask(keywords, outputs, lambda X: outputs(X, noise=False))
    if task.num_objectives > 1:
        if (volume := known_value(problem, "max_hv")) is not None:
            return task, Measure("missing hypervolume", volume, -1)
    elif (optimum := known_value(problem, "optimal_value")) is not None:
        return task, Measure("gap", task.signs.item() * optimum, -1)
    return task, _own_measure(task, "value")


def _study(arguments: Namespace) -> tuple[StatedTask, Measure]:
    refuse(arguments, ("dim", "objectives", "noise"), "is for BoTorch's test functions")
    study = read_study(arguments.function)
    problem = study.problem
    for is_there, what in (
        (study.simulator is None, "no function or command"),
        (study.pool is not None, "a pool"),
        (problem.inequalities, "a constraint on its parameters"),
        (problem.block, "blocks"),
        (problem.has_only_limits, "no objective"),
    ):
        if is_there:
            raise ValueError(f"{arguments.function} has {what}, so it cannot be compared.")
    targets = list(map(problem.targets.get, problem.objectives))
    task = StatedTask(problem.keywords() | study.settings, _Runs(study), targets=targets)
    name = problem.scored[0]
    return task, _own_measure(task, f"miss of {name}" if name in problem.targets else name)


def _own_measure(task: StatedTask, name: str) -> Measure:
    if task.num_objectives > 1:
        return Measure("hypervolume", 0, 1)
    return Measure(name, 0, task.signs.item())


class _Runs:
    """Runs a study's simulator one design after another, with seeds from torch's generator."""

    def __init__(self, study: Study) -> None:
        self._study, self._ids, self._has_worked = study, count(1), False
        self._simulator = cast(Command | Function, study.simulator)
        self._simulator.check()
        if isinstance(self._simulator, Command):
            self._simulator.check_program()

    def __call__(self, X: Tensor) -> Tensor:
        run, timeout, outcomes = uuid.uuid4().hex, self._study.timeout, []
        try:
            for x, seed in zip(X.tolist(), torch.randint(2**31, (len(X),)).tolist(), strict=True):
                task = Task(self._simulator, next(self._ids), tuple(x), seed, run, timeout)
                is_here = task.is_process or timeout is None
                outcomes.append((evaluate_here if is_here else evaluate_in_worker)(task).outcome)
        finally:
            stop_processes(run)
        self._has_worked |= not all(isinstance(outcome, str) for outcome in outcomes)
        if not self._has_worked:
            raise EvaluationError(f"Every run failed. The first:\n{outcomes[0]}")
        failed = [math.nan] * len(self._study.problem.columns)
        return X.new_tensor([failed if isinstance(each, str) else each for each in outcomes])
