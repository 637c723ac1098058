"""Results on disk: one versioned JSON file for each case, holding a run for each seed.

Since version 2, each run and record names the `commit` of the package that it measured.
"""

import json
import platform
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path

import psutil
import torch
from filelock import FileLock

import botorch_qhsri
from benchmarks.harness.loop import Case, Setup

VERSION = 2
OUT = Path("build/benchmarks")


@cache
def commit() -> str | None:
    """The commit of the imported package, with "+" if it was edited; None outside a checkout."""
    package = Path(botorch_qhsri.__file__).parent
    if not (package.parent / ".git").exists() or not shutil.which("git"):
        return None

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=package, text=True).strip()

    edited = git("--no-optional-locks", "status", "--porcelain", ".")
    return git("rev-parse", "--short=7", "HEAD") + "+" * bool(edited)


def environment(device: str) -> dict:
    """The versions and hardware that a result was measured with."""
    packages = ("botorch", "gpytorch", "torch", "scipy")
    return {
        "python": platform.python_version(),
        "botorch_qhsri": botorch_qhsri.__version__,
        **{name: version(name) for name in packages},
        "cpu": _processor(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "gpu": torch.cuda.get_device_name(device) if device.startswith("cuda") else None,
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":", 1)[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def read(path: Path) -> dict:
    """The content of a results file, unless a later release wrote it."""
    try:
        content = json.loads(path.read_text())
    except ValueError as error:
        raise ValueError(f"{path} is not a results file: {error}") from error
    if not isinstance(content, dict) or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} is not a results file: it has no format version.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}; this release reads up to {VERSION}."
        )
    return content


def write(path: Path, content: dict) -> None:
    """Replace `path` in one step, so that an interrupted run leaves the last good file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"version": VERSION, **content}, separators=(",", ":")) + "\n")
    partial.replace(path)


def write_record(path: Path, content: dict, device: str = "cpu") -> None:
    """Store any measurement with its `commit` and `environment`. `read` gives it back."""
    write(path, {**content, "commit": commit(), "environment": environment(device)})


def read_folder(folder: Path) -> Iterator[dict]:
    """The content of every results file in `folder`."""
    return map(read, sorted(folder.glob("*.json")))


class CaseFile:
    """The stored runs of one case on one device and dtype. Processes may share it."""

    def __init__(self, folder: Path, case: Case, setup: Setup) -> None:
        kind = torch.device(setup.device).type
        name = f"{case.problem}_{case.method}_{case.batches}x{case.q}_{kind}_{setup.dtype}.json"
        self.path, self.case, self.device = folder / name, case, setup.device
        self.settings = {"case": asdict(case), "device": kind, "dtype": setup.dtype}

    def runs(self) -> list[dict]:
        if not self.path.exists():
            return []
        content = read(self.path)
        stored = Case(**content["case"])
        if stored != self.case:
            raise ValueError(f"{self.path} holds {stored}, not {self.case}. Choose another --out.")
        return content["runs"]

    def add(self, run: dict) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.parent / ".lock"):
            runs = [other for other in self.runs() if other["seed"] != run["seed"]]
            runs.append({**run, "commit": commit(), "environment": environment(self.device)})
            write(self.path, {**self.settings, "runs": sorted(runs, key=lambda r: r["seed"])})
