"""Benchmarks of qHSRI beside its peers. Each command has its own --help."""

import argparse
import sys
from importlib import import_module

# Each module has `main(arguments)`, and is imported only when its command is given.
COMMANDS = {
    "score": ("experiments.score", "the scoreboard: many small problems, paired with baselines"),
    "calibration": ("experiments.calibration", "the scoreboard's family of fits to observations"),
    "run": ("harness.command", "run a suite of closed loops, or resume it"),
    "report": ("report.command", "print the tables and draw the figures"),
    "speed": ("experiments.speed", "time a batch and a whole step, up to the largest sizes"),
    "profile": ("experiments.profile_call", "one call's time, tensor operations and host syncs"),
    "noise": ("experiments.noise", "how well the noise is learnt, beside hetGPy"),
    "coverage": ("experiments.coverage", "how often the answer's intervals hold the truth"),
    "gain": ("experiments.gain", "the expected gain of a batch, beside the gain that followed"),
    "plate": ("experiments.plate", "what offsets between plates cost in examples/plate"),
    "journal": ("experiments.journal", "time telling results to a journal, and reopening it"),
    "workers": ("experiments.workers", "how busy a run keeps its workers"),
    "ax": ("experiments.ax_speed", "time a request in Ax, beside its default strategy"),
    "optuna": ("experiments.optuna_waves", "Optuna studies in waves, beside TPE and GPSampler"),
}


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary).set_defaults(module=f"benchmarks.{module}")
    command = import_module(parser.parse_args(arguments[:1]).module)
    try:
        command.main(arguments[1:])
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
