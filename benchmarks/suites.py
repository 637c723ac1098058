"""Named suites: the cases of each, with the number of seeds for each case."""

from collections.abc import Iterable

from benchmarks.loop import Case

Suite = dict[Case, int]


def grid(
    problems: Iterable[str],
    seeds: dict[str, int],
    q: int,
    batches: int,
    kernel: str | None = None,
    replicates: int = 5,
) -> Suite:
    """Every method in `seeds` on every problem."""
    return {
        Case(problem, method, q, batches, replicates=replicates, kernel=kernel): count
        for problem in problems
        for method, count in seeds.items()
    }


def _paper() -> Suite:
    """The paper's problems, batch sizes, seeds and kernel. Its text gives the budgets of the
    lander and the CNN; the others are ours."""

    def cases(problems: list[str], peers: list[str], seeds: int, q: int, batches: int) -> Suite:
        methods = dict.fromkeys(["qhsri", "qhsri-paper", "pf", *peers, "sobol"], seeds)
        return grid(problems, methods, q, batches, kernel="matern52")

    return {
        **cases(["branin12", "hartmann12"], ["qlogei", "thompson"], 20, 10, 50),
        **cases(["branin12", "hartmann12"], ["qlogei", "thompson"], 20, 25, 20),
        **cases(["p1-6d", "p2-6d"], ["qlognehvi"], 20, 50, 10),
        **cases(["noisy-branin"], ["qlognei", "thompson"], 40, 25, 20),
        **cases(["noisy-hartmann6"], ["qlognei", "thompson"], 40, 25, 60),
        **cases(["noisy-p1", "noisy-p2"], ["qlognehvi"], 40, 50, 20),
        **cases(["lander"], [], 1, 100, 17),
        **cases(["cnn"], [], 5, 200, 9),
        **cases(["citycovid"], ["qlognehvi"], 5, 25, 6),
    }


_ONE = ["hartmann6", "branin12", "hartmann12"]
_OURS = {"qhsri": 10, "qhsri-paper": 5, "pf": 5}
_MATERN = "matern52"

SUITES: dict[str, Suite] = {
    "quick": {
        **grid(["hartmann6"], {"qhsri": 3, "qlogei": 3, "thompson": 3, "sobol": 3}, 10, 4),
        **grid(["branincurrin"], {"qhsri": 3, "qlogehvi": 3, "qlognehvi": 3, "sobol": 3}, 4, 4),
        **grid(["noisy-branin"], {"qhsri": 3, "qhsri-paper": 3, "pf": 3, "qlognei": 3}, 10, 4),
    },
    "single": grid(_ONE, {**_OURS, "qlogei": 5, "thompson": 5, "sobol": 10}, 25, 8),
    "multi": grid(
        ["dtlz2", "branincurrin", "zdt1", "dtlz2-3obj"],
        {"qhsri": 10, "qhsri-paper": 5, "qlognehvi": 3, "sobol": 10},
        q=20,
        batches=4,
    ),
    "heldout": {
        **grid(
            ["levy8", "rosenbrock6", "styblinskitang6"],
            {"qhsri": 10, "qlogei": 3, "thompson": 3, "sobol": 10},
            q=25,
            batches=8,
        ),
        **grid(
            ["zdt2", "zdt3", "vehiclesafety", "gmm"],
            {"qhsri": 10, "qlognehvi": 3, "sobol": 10},
            20,
            4,
        ),
    },
    "large": grid(
        [*_ONE, "ackley5", "michalewicz5"], {"qhsri": 10, "thompson": 2, "sobol": 10}, 500, 3
    ),
    "noisy": {
        **grid(["noisy-branin"], {**_OURS, "thompson": 3, "sobol": 3}, 25, 20),
        **grid(["noisy-hartmann6"], {"qhsri": 10, "qhsri-paper": 5}, 100, 15),
    },
    "pairs": {
        **grid(["p1-6d", "p2-6d"], {**_OURS, "qlognehvi": 2, "sobol": 10}, 25, 3, _MATERN),
        **grid(["noisy-p1", "noisy-p2"], {**_OURS, "sobol": 5}, 50, 6, _MATERN),
    },
    "applications": {
        **grid(["lander-small"], {"qhsri": 3, "sobol": 3}, 100, 8, _MATERN, replicates=3),
        **grid(["cnn-small"], {"qhsri": 3, "sobol": 3}, 30, 3, _MATERN, replicates=2),
        **grid(["citycovid"], {**_OURS, "qlognehvi": 2, "sobol": 10}, 25, 4, _MATERN),
    },
    "paper": _paper(),
}
