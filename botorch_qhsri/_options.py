"""Settings of the algorithm."""

from dataclasses import dataclass

from botorch_qhsri._checks import as_count, as_flag, as_number, show
from botorch_qhsri._core.qp import SOLVERS

_CHOICES = {"search": ("auto", "nsga2"), "solver": SOLVERS, "returns": ("improvement", "front")}


@dataclass(frozen=True, kw_only=True)
class QHSRIOptions:
    """How a portfolio is built. The defaults suit most problems.

    Args:
        search: how a box is searched for the front. "auto" is a population search in tensors on
            the model's device; "nsga2" is pymoo's NSGA-II. A candidate pool is not searched.
        solver: "auto", or "qpth" for qpth's interior-point solver (extra `qpth`).
        returns: what an asset earns when there are several objectives. "improvement" is the
            hypervolume that it would add to the current front; "front" is the paper's volume in
            the space of means and deviation.
        conditioning: whether a batch is built in rounds, each of which takes account of the
            evaluations chosen before it. False is the paper's single portfolio, with none of the
            other departures either: no spacing, region or first run for the best mean.
        min_probability: the filter drops assets less likely than this to improve (to be
            non-dominated, with several objectives), but never all of them. None
            means 1/3, or 1 on a small pool (see docs/method.md).
        raw_samples: space-filling points that start the search.
        population: size of the search's population. None means 32, or 500 for NSGA-II.
        generations: steps of the first search. None means 8, or 50 for NSGA-II.
        min_distance: least distance, in the unit cube, from a new design to any other design.
            When replicating, a closer candidate becomes a replicate. None leaves it to the
            posterior; see docs/noise.md.

    Example:
        >>> QHSRIOptions(raw_samples=4096).search
        'auto'
    """

    search: str = "auto"
    solver: str = "auto"
    returns: str = "improvement"
    conditioning: bool = True
    min_probability: float | None = None
    raw_samples: int = 512
    population: int | None = None
    generations: int | None = None
    min_distance: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {name}={value!r}.")
        as_flag("conditioning", self.conditioning)
        as_count("raw_samples", self.raw_samples)
        if self.population is not None:
            as_count("population", self.population, minimum=2)
        if self.generations is not None:
            as_count("generations", self.generations)
        chance = self.min_probability
        if chance is not None and not 0 <= as_number("min_probability", chance) <= 1:
            raise ValueError(f"min_probability must be from 0 to 1, got {chance!r}.")
        if self.min_distance is not None and as_number("min_distance", self.min_distance) < 0:
            raise ValueError(f"min_distance must be at least 0, got {self.min_distance!r}.")

    @classmethod
    def paper(cls) -> "QHSRIOptions":
        """The algorithm of Binois, Collier and Ozik, with their settings.

        Example:
            >>> QHSRIOptions.paper().search
            'nsga2'
        """
        return cls(search="nsga2", returns="front", conditioning=False, min_probability=1 / 3)


def read_options(options: QHSRIOptions | None) -> QHSRIOptions:
    if not isinstance(options, QHSRIOptions | None):
        raise TypeError(f"options must be a QHSRIOptions, got options={show(options)}.")
    return options or QHSRIOptions()
