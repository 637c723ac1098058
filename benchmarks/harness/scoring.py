"""One run of one method on one of the scoreboard's cases."""

import ast
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import pickers, players
from benchmarks.problems.scored.base import Pool
from benchmarks.problems.scored.families import Case
from botorch_qhsri import QHSRIOptions
from botorch_qhsri import _tuning as tuning
from botorch_qhsri._loop.region import Region
from botorch_qhsri._loop.regions import Regions
from botorch_qhsri._models import estimate, likelihood
from botorch_qhsri._qhsri.batch.rounds import BatchInRounds
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

# Each in a box, and on a pool.
METHODS = {
    "qhsri": (players.Ours, pickers.Study),
    "paper": (players.Ours, pickers.Study),
    "random": (players.Player, pickers.Picker),
    "thompson": (players.Thompson, pickers.PoolThompson),
    "peer": (players.cheap_peer, pickers.Forest),
}
_choose = BatchInRounds._choose


def _by_ei(batch: Any, found: Any, portfolio: Any, _: Any) -> Any:
    return _choose(batch, found, portfolio, portfolio.lead[: len(batch.X) == 0])


# The parts that no constant switches off, and what takes their place.
SWITCHES: dict[str, tuple[Any, str, Any]] = {
    "sharpe": (BatchInRounds, "_choose", _by_ei),
    "contours": (Region, "along_contours", lambda region, *_: region),
    "repeat": (Regions, "unconfirmed", lambda regions: regions.bounds[:0]),
    "factors": (likelihood, "describe_one_factor", lambda U: np.eye(U.shape[1], dtype=bool)),
    "doubt": (estimate, "_NOISY_PRIOR", replace(estimate._NOISY_PRIOR, below=None)),
    "dominated": (Incumbent, "improving", Incumbent.ucb),
}


@dataclass(frozen=True)
class Variant:
    """Tuning constants, and keywords of `Optimizer` or `QHSRIOptions`, that differ from default."""

    constants: dict[str, Any]
    keywords: dict[str, Any]
    off: tuple[str, ...] = ()  # names among `SWITCHES`

    @classmethod
    def parse(cls, text: str) -> "Variant":
        """From words such as `warp=False REGION_SHARE=0`."""
        settings = {}
        for word in text.split():
            name, _, value = word.partition("=")
            if name.isupper() and not hasattr(tuning, name):
                raise ValueError(f"--variant names {name}, which is not in _tuning.py.")
            try:
                settings[name] = ast.literal_eval(value)
            except (SyntaxError, ValueError) as error:
                raise ValueError(f"--variant takes NAME=literal, got {word!r}.") from error
        constants = {name: settings.pop(name) for name in list(settings) if name.isupper()}
        names = settings.keys() & {field.name for field in fields(QHSRIOptions)}
        if names:
            settings["options"] = QHSRIOptions(**{name: settings.pop(name) for name in names})
        off = tuple(name for name in SWITCHES if not settings.pop(name, True))
        constants |= {"SHARPE_SHARE": 0} if "sharpe" in off else {}
        return cls(constants, settings, off)

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, value in self.constants.items():
                stack.enter_context(mock.patch.object(tuning, name, value))
            for name in self.off:
                stack.enter_context(mock.patch.object(*SWITCHES[name]))
            yield


def play(family: str, case: Case, method: str, variant: str = "", seed: int = 0) -> dict[str, Any]:
    """The score and gap of the answer, and the method's own CPU seconds.

    Every method meets the same problem, with the same seeds.
    """
    problem, changed = case.make(), Variant.parse(variant)
    own_seed = zlib.crc32(f"{case.name} {seed}".encode()) // 2
    rng, keywords = np.random.default_rng([own_seed, 1]), changed.keywords
    kind = METHODS[method][isinstance(problem, Pool)]
    if method == "paper":
        keywords = {"options": QHSRIOptions.paper(), "warp": False}
    if family == "generator" and kind is players.Ours:
        kind, keywords = players.Generator, {"options": keywords.get("options")}
    with changed.applied(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the score says how well a method did
        seconds = -time.process_time()
        player = kind(problem, case.q, own_seed, **keywords)
        for _ in range(case.batches):
            X = player.ask()
            seconds += time.process_time()
            Y = problem.loss[X] if isinstance(problem, Pool) else problem.run(X, rng)
            seconds -= time.process_time()
            player.tell(X, Y)
        answer = player.answer()
        seconds += time.process_time()
    judged = {name: float(f"{value:.4g}") for name, value in problem.judge(answer).items()}
    return {**judged, "seconds": round(seconds, 2)}
