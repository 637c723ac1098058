"""The scoreboard's families: many different small problems, each run once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice

from benchmarks.problems.scored import pools, simulators, suites
from benchmarks.problems.scored.base import Folders, Pool, Problem

SETS = {"publishing": 1, "tuning": 6}  # the first instance; COCO knows the fronts of 1 to 15
ROUNDS = {"quick": 1, "full": 3}  # of each family's list, each on instances of its own
_BBOB = range(1, 25)


@dataclass(frozen=True)
class Case:
    """One problem and a budget. Its `name` is unique in its family, and seeds its run."""

    name: str
    make: Callable[[], Problem | Pool]
    q: int
    batches: int


def _case(make: Callable, *arguments: object, budget: tuple[int, int], **keywords: object) -> Case:
    batches, q = budget
    name = f"{make.__name__}({', '.join(map(str, arguments))}) {batches} x {q}"
    return Case(name, partial(make, *arguments, **keywords), q, batches)


def _shapes(shapes: list[tuple], instance: int) -> Iterator[tuple]:
    """`shapes` in turn, from a start that moves, so that a function meets each of them."""
    return islice(cycle(shapes), instance, None)


def _bbob(i: int, _: Folders) -> Iterator[Case]:
    large = [(8, 10, 100), (5, 8, 50), (10, 6, 100), (3, 3, 1000), (20, 5, 100)]
    small = [(2, 6, 10), (3, 8, 10), (5, 6, 25), (4, 4, 100), (10, 6, 25)]
    for shapes in (large, small):
        for f, (d, *budget) in zip(_BBOB, _shapes(shapes, i), strict=False):
            yield _case(suites.bbob, f, d, i, budget=budget)


def _noisy_bbob(make: Callable, *level: float) -> Callable[[int, Folders], Iterator[Case]]:
    shapes = [(8, 10, 100), (2, 8, 10), (8, 10, 100), (4, 8, 40), (3, 4, 1000)]

    def cases(i: int, _: Folders) -> Iterator[Case]:
        for f, (d, *budget) in zip(_BBOB, _shapes(shapes, i), strict=False):
            yield _case(make, *level, f, d, i, budget=budget)

    return cases


def _simulators(i: int, _: Folders) -> Iterator[Case]:
    for j, budget in enumerate([(6, 200), (6, 200), (8, 50), (4, 1000)]):
        yield _case(simulators.outbreak, 10 * i + j, budget=budget)
    for d, *budget in [(2, 8, 100), (3, 6, 300), (5, 5, 500)]:
        yield _case(simulators.rare_losses, d, i, budget=budget)
    for budget in [(8, 100), (5, 500), (10, 30)]:
        for name in ("san", "gamma-fit", "inventory", "newsvendor"):
            yield _case(simulators.simopt, name, i, budget=budget)
    for budget in [(10, 25), (8, 100), (5, 1000)]:
        for name in ("noisy-branin", "noisy-hartmann6"):
            yield _case(suites.classic, name, i, budget=budget)
    yield _case(simulators.lander, i, budget=(6, 100))


def _constraints(i: int, _: Folders) -> Iterator[Case]:
    for name in ("g1", "g7", "g10"):
        yield _case(suites.g_problem, name, i, budget=(6, 100))
    small = ("g4", "g6", "g8", "g9", "g12", "g18", "g19", "g24")
    for name, budget in zip(small, _shapes([(6, 25), (8, 10), (5, 50)], i), strict=False):
        yield _case(suites.g_problem, name, i, budget=budget)
    # Each run of six functions has 1, 3, 9, 12 and 16 constraints in five variables, and then more.
    shapes = _shapes([(5, 6, 40), (2, 6, 10), (3, 4, 100)], i)
    for f, (d, *budget) in zip((1, 5, 8, 13, 15, 20, 25, 32, 38), shapes, strict=False):
        yield _case(suites.constrained_bbob, f, d, i, budget=budget)


def _fronts(i: int, _: Folders) -> Iterator[Case]:
    shapes = _shapes([(10, 10, 100), (5, 8, 50), (3, 8, 10), (5, 6, 100)], i)
    for f, (d, *budget) in zip((1, 2, 3, 4, 5, 6, 11, 13, 16, 20, 28, 41), shapes, strict=False):
        yield _case(suites.bbob_pair, f, d, i, budget=budget)
    for name, d, p, *budget in [
        ("wfg4", 8, 2, 10, 100),
        ("wfg6", 8, 2, 10, 100),
        ("wfg7", 8, 2, 10, 100),
        ("wfg5", 6, 3, 5, 50),
        ("wfg9", 6, 2, 3, 1000),
        ("dtlz2", 6, 3, 5, 50),
        ("zdt1", 8, 2, 6, 25),
        ("zdt3", 5, 2, 8, 10),
    ]:
        yield _case(suites.known_front, name, d, p, i, budget=budget)


def _noisy_fronts(i: int, _: Folders) -> Iterator[Case]:
    def noisy_pair(*arguments: int) -> Problem:
        return suites.noisy_front(suites.bbob_pair(*arguments))

    def noisy_known_front(name: str, *arguments: int) -> Problem:
        return suites.noisy_front(suites.known_front(name, *arguments))

    for budget in [(8, 25), (6, 100), (4, 1000)]:
        for name in ("noisy-p1", "noisy-p2"):
            yield _case(suites.classic, name, i, budget=budget)
    shapes = _shapes([(5, 6, 100), (2, 6, 25), (3, 4, 250)], i)
    for f, (d, *budget) in zip((1, 3, 5, 6, 28, 41), shapes, strict=False):
        yield _case(noisy_pair, f, d, i, budget=budget)
    for name, d, p, *budget in [
        ("dtlz2", 5, 3, 4, 100),
        ("zdt1", 4, 2, 6, 50),
        ("wfg7", 6, 2, 5, 100),
    ]:
        yield _case(noisy_known_front, name, d, p, i, budget=budget)


def _mixed(i: int, _: Folders) -> Iterator[Case]:
    shapes = _shapes([(5, 8, 10), (10, 6, 50), (5, 6, 40), (10, 4, 200), (20, 5, 50)], i)
    for f, (d, *budget) in zip(_BBOB, shapes, strict=False):
        yield _case(suites.mixed_integer, f, d, i, budget=budget)


def _binary(i: int, _: Folders) -> Iterator[Case]:
    shapes = _shapes([(49, 4, 50), (25, 6, 10), (36, 5, 25), (25, 3, 100)], i)
    functions = (1, 2, 3, 4, 6, 7, 8, 9, 10, 13, 15, 19, 20, 21, 22, 23)
    for f, (d, *budget) in zip(functions, shapes, strict=False):
        yield _case(suites.binary, f, d, i, budget=budget)


def _few_matter(i: int, _: Folders) -> Iterator[Case]:
    shapes = _shapes([(3, 8, 25), (5, 5, 100), (2, 6, 40)], i)
    for f, (active, *budget) in zip((1, 2, 6, 8, 10, 13, 14, 15, 17, 21), shapes, strict=False):
        yield _case(suites.few_matter, f, active, i, budget=budget)


def _generator(i: int, _: Folders) -> Iterator[Case]:
    names = ["hartmann6", "ackley5", "levy8", "rosenbrock6", "styblinskitang6", "michalewicz5"]
    names += ["branin12", "dtlz2", "branincurrin", "zdt1", "gmm", "p1-6d"]
    for name, budget in zip(names, _shapes([(6, 25), (8, 10), (4, 100)], i), strict=False):
        yield _case(suites.classic, name, i, budget=budget)
    shapes = _shapes([(2, 6, 10), (5, 6, 25), (4, 4, 100)], i)
    for f, (d, *budget) in zip(_BBOB[::2], shapes, strict=False):
        yield _case(suites.bbob, f, d, i, budget=budget)


def _pools(i: int, folders: Folders) -> Iterator[Case]:
    for start in range(10 * i, 10 * i + 8):
        if folders.pools:
            for name, (*_, q) in pools.POOLS.items():
                yield _case(pools.measured, name, start, budget=(4, q), folders=folders)
        if folders.citycovid:
            yield _case(pools.citycovid, start, budget=(4, 25), folders=folders)


FAMILIES = {
    "bbob": _bbob,
    "noise-1%": _noisy_bbob(suites.proportional_noise, 0.01),
    "noise-30%": _noisy_bbob(suites.proportional_noise, 0.3),
    "noise-constant": _noisy_bbob(suites.constant_noise),
    "simulators": _simulators,
    "constraints": _constraints,
    "fronts": _fronts,
    "noisy-fronts": _noisy_fronts,
    "mixed-integer": _mixed,
    "binary": _binary,
    "100-variables": _few_matter,
    "generator": _generator,
    "pools": _pools,
}


def cases(family: str, instances: str, size: str, folders: Folders) -> dict[str, Case]:
    """A family's cases by name, on one of `SETS` and at one of the sizes in `ROUNDS`."""
    numbers = range(SETS[instances], SETS[instances] + ROUNDS[size])
    return {case.name: case for i in numbers for case in FAMILIES[family](i, folders)}
