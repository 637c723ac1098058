"""Time `Client.get_next_trials` with qHSRI and with Ax's default strategy.

    python -m benchmarks ax [--small] [--out benchmarks/results]

Each timed call is the first after the initial trials of Hartmann6, so it includes the fit.
Ax's default runs once, in a process of its own that is stopped at the time-out.
"""

import argparse
import logging
import multiprocessing
import statistics
import time
from importlib.metadata import version
from pathlib import Path

import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from botorch.test_functions import Hartmann
from torch.quasirandom import SobolEngine

from benchmarks.harness import results
from benchmarks.report import ax_tables
from botorch_qhsri.ax import qhsri_strategy

NAMES = [f"x{i}" for i in range(6)]


def prepare(method: str, observations: int, seed: int) -> Client:
    """A client that holds the initial results and has not yet fitted a model."""
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    client = Client(random_seed=seed)
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in NAMES])
    client.configure_optimization(objective="-loss")
    if method == "default":
        # No centre point and no Sobol step, which leaves the default model-based node.
        client.configure_generation_strategy(initialization_budget=0, initialize_with_center=False)
    else:
        client.set_generation_strategy(qhsri_strategy(initialization_budget=0))
    X = SobolEngine(6, scramble=True, seed=seed).draw(observations, dtype=torch.float64)
    for x, y in zip(X.tolist(), Hartmann(dim=6)(X).tolist(), strict=True):
        index = client.attach_trial(dict(zip(NAMES, x, strict=True)))
        client.complete_trial(index, {"loss": y})
    return client


def time_request(client: Client, trials: int) -> tuple[float, float]:
    """Wall-clock and CPU seconds of one request."""
    wall, cpu = time.perf_counter(), time.process_time()
    received = len(client.get_next_trials(trials))
    if received != trials:
        raise RuntimeError(f"Asked for {trials} trials and received {received}.")
    return time.perf_counter() - wall, time.process_time() - cpu


def _default_worker(pipe, observations: int, trials: int) -> None:
    time_request(prepare("default", observations, seed=1), 1)  # warm-up
    client = prepare("default", observations, seed=0)
    pipe.send("ready")
    pipe.send(time_request(client, trials))


def time_default(observations: int, trials: int, timeout: float) -> tuple[float, float] | None:
    """As `time_request` for Ax's default strategy, or None at the time-out."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_default_worker, args=(sender, observations, trials))
    worker.start()
    sender.close()  # so that a crash of the worker ends the wait
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(timeout) else None
    finally:
        worker.terminate()
        worker.join()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks ax", description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="3 and 30 trials, one repeat")
    parser.add_argument("--observations", type=int, default=50, help="finished trials")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for Ax's default")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="for results")
    args = parser.parse_args(arguments)
    few, many, repeats = (3, 30, 1) if args.small else (50, 500, 5)

    time_request(prepare("qhsri", args.observations, seed=repeats), few)  # warm-up
    ours = {}
    for trials in (few, many):
        times = [
            time_request(prepare("qhsri", args.observations, s), trials) for s in range(repeats)
        ]
        ours[trials] = [statistics.median(column) for column in zip(*times, strict=True)]
    default = time_default(args.observations, few, args.timeout)

    timings = [("qHSRI", trials, repeats, times) for trials, times in ours.items()]
    timings.append(("Ax's default", few, 1, default or (None, None)))
    rows = [
        {"strategy": strategy, "trials": trials, "seeds": seeds, "wall": wall, "cpu": cpu}
        for strategy, trials, seeds, (wall, cpu) in timings
    ]
    settings = {"observations": args.observations, "timeout": args.timeout}
    record = {**settings, "ax": version("ax-platform"), "rows": rows}
    results.write_record(args.out / ax_tables.RECORD, record)
    print(ax_tables.make_tables(args.out)["ax-speed"])
