"""Named suites: the cases of each, with the number of seeds for each case."""

from collections.abc import Iterable

from benchmarks.harness.loop import Case
from benchmarks.problems import bbob

Suite = dict[Case, int]


def grid(
    problems: Iterable[str],
    seeds: dict[str, int],
    q: int,
    batches: int,
    kernel: str | None = None,
    replicates: int = 5,
    initial: int | None = None,
) -> Suite:
    """Every method in `seeds` on every problem."""
    return {
        Case(problem, method, q, batches, initial, replicates, kernel): count
        for problem in problems
        for method, count in seeds.items()
    }


def _paper() -> Suite:
    """The paper's problems, batch sizes, seeds and kernel. Its text gives the budgets of the
    lander and the CNN; the others are ours."""

    def cases(problems: list[str], peers: list[str], seeds: int, q: int, batches: int) -> Suite:
        methods = dict.fromkeys(["qhsri", "qhsri-paper", "pf", *peers, "sobol"], seeds)
        return grid(problems, methods, q, batches, kernel="matern52")

    first = ["qhsri-paper", "thompson", "sobol"]
    return {
        **cases(["branin12", "hartmann12"], ["qlogei", "qaei", "thompson"], 20, 10, 50),
        **cases(["branin12", "hartmann12"], ["qlogei", "qaei", "thompson"], 20, 25, 20),
        **cases(["p1-6d", "p2-6d"], ["qlognehvi"], 20, 50, 10),
        **cases(["noisy-branin"], ["qlognei", "thompson"], 40, 25, 20),
        **cases(["noisy-hartmann6"], ["qlognei", "thompson"], 40, 25, 60),
        **cases(["noisy-p1", "noisy-p2"], ["qlognehvi"], 40, 50, 20),
        **cases(["lander"], [], 1, 100, 17),
        **cases(["cnn"], [], 5, 200, 9),
        **cases(["citycovid"], ["qlognehvi"], 5, 25, 6),
        # The first batches alone, where a method is too slow for the published runs.
        **grid(["branin12", "hartmann12"], {"qhsri-paper": 5}, 10, 8, "matern52"),
        **grid(["branin12", "hartmann12"], {"qlogei": 5}, 10, 3, "matern52"),
        **grid(["noisy-hartmann6"], dict.fromkeys(first, 5), 25, 10, "matern52"),
    }


_ONE = ["hartmann6", "branin12", "hartmann12"]
_MATERN = "matern52"
_OURS = {"qhsri": 10, "qhsri-generator": 10}
_STEPS = {**_OURS, "qhsri-warped": 10}
_PAPERS = {"qhsri-paper": 5, "pf": 5}
_NOISY = {**_OURS, "qhsri-distinct": 10, "qhsri-paper": 10, "pf": 10, "sobol": 10}
_EI = {"qlogei": 5, "thompson": 10, "thompson-warped": 10, "sobol": 10}
_EHVI = {"qlognehvi": 5, "sobol": 10}
_BBOB = dict.fromkeys(["qhsri", "turbo", "cma", "tpe"], 3)
_BARREL = {"qhsri": 10, "top-ei": 10, "sobol": 10}
_COSTLY = ["qhsri", "sobol"]
_FURTHER_SINGLE = {
    **grid(["levy8", "rosenbrock6", "styblinskitang6"], {**_STEPS, **_EI}, 25, 8),
    **grid(["levy8", "rosenbrock6"], {"qlogei-warped": 5}, 25, 8),
}
_FURTHER_MULTI = grid(["zdt2", "zdt3", "vehiclesafety", "gmm"], {**_STEPS, **_EHVI}, 20, 4)

SUITES: dict[str, Suite] = {
    "quick": {
        **grid(["hartmann6"], {"qhsri": 3, "qlogei": 3, "thompson": 3, "sobol": 3}, 10, 4),
        **grid(["branincurrin"], {"qhsri": 3, "qlogehvi": 3, "qlognehvi": 3, "sobol": 3}, 4, 4),
        **grid(["noisy-branin"], {"qhsri": 3, "qhsri-paper": 3, "pf": 3, "qlognei": 3}, 10, 4),
    },
    "single": {
        **grid(_ONE, {**_STEPS, **_PAPERS, **_EI}, 25, 8),
        **grid(["hartmann6", "branin12"], {"qaei": 5}, 25, 8),
        **_FURTHER_SINGLE,
    },
    "multi": {
        **grid(
            ["dtlz2", "branincurrin", "zdt1", "dtlz2-3obj"],
            {**_STEPS, "qhsri-paper": 5, **_EHVI},
            q=20,
            batches=4,
        ),
        **grid(["branincurrin"], {"qhsri": 10, "qhsri-generator": 10, "qlogehvi": 5}, 4, 8),
        **_FURTHER_MULTI,
    },
    "large": grid(
        [*_ONE, "ackley5", "michalewicz5"], {**_OURS, "thompson": 5, "sobol": 10}, 500, 3
    ),
    "noisy": {
        **grid(["noisy-branin"], {**_NOISY, "thompson": 10}, 25, 20),
        **grid(["noisy-hartmann6"], {**_NOISY, "thompson": 10}, 100, 15),
        **grid(["noisy-branin"], {"qhsri": 10, "qlognei": 5}, 10, 5),
    },
    "pairs": {
        **grid(["p1-6d", "p2-6d"], {**_OURS, **_PAPERS, **_EHVI}, 25, 3, _MATERN),
        **grid(["noisy-p1", "noisy-p2"], _NOISY, 50, 6, _MATERN),
    },
    "applications": {
        **grid(
            ["lander-small"],
            dict.fromkeys([*_COSTLY, "qhsri-paper"], 5),
            100,
            8,
            _MATERN,
            replicates=3,
        ),
        **grid(["cnn-small"], dict.fromkeys(_COSTLY, 3), 30, 3, _MATERN, replicates=2),
        **grid(["citycovid"], {**_OURS, **_PAPERS, **_EHVI}, 25, 4, _MATERN),
        **grid(["barrel"], _BARREL, 25, 3, initial=25),
        **grid(["barrel"], _BARREL, 50, 3, initial=50),
    },
    "paper": _paper(),
}

_REPLICATING = {"qhsri": 10, "qhsri-distinct": 10}
RETIRED: dict[str, Suite] = {
    "heldout": _FURTHER_SINGLE | _FURTHER_MULTI,
    "bbob": grid(bbob.names(10), _BBOB, 100, 9, initial=100),
    "bbob40": grid(bbob.names(40), {"qhsri": 1, "cma": 1}, 200, 9, initial=200),
    "basins": {
        **grid(["hartmann6"], {"qhsri": 30}, 100, 10, initial=0),
        **grid(["hartmann6"], {"qhsri": 30}, 50, 12, initial=0),
    },
    "replication": {
        **grid(
            ["noisy-branincurrin", "noisy-hartmann6-0.3"],
            {**_REPLICATING, "sobol": 10},
            q=100,
            batches=6,
            initial=0,
        ),
        **grid(["noisy-hartmann6"], _REPLICATING, 2000, 10, initial=0),
    },
}
"""Suites that the scoreboard replaces. Their commands and folders still work."""
