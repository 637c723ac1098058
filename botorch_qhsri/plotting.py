"""Pictures of a portfolio and of a campaign. They need the extra `plot`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import moocore
import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._checks import show
from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._extras import require
from botorch_qhsri._problem.outcomes import infer_ref_point, read_ref_point
from botorch_qhsri._qhsri.portfolio import Portfolio
from botorch_qhsri._study.campaign import Campaign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

__all__ = ["plot_portfolio", "plot_progress"]

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "0.65"
_CHECKPOINTS = 100  # hypervolumes computed along a campaign


def plot_portfolio(
    portfolio: Portfolio,
    q: int,
    *,
    coordinates: tuple[str, str] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure | SubFigure":
    """Draw the front with its weights (left), and how a batch of `q` is allocated (right).

    Args:
        portfolio: from `build_portfolio`.
        q: evaluations in the batch.
        coordinates: two of `portfolio.asset_names`, for x and y. The default is the deviation
            and the mean, or the first two means.
        axes: two Matplotlib axes to draw in. The default is a new pyplot figure.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_qhsri import build_portfolio
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
        >>> portfolio = build_portfolio(SingleTaskGP(X, (6 * X).sin()), [[0], [1]], replicate=True)
        >>> plot_portfolio(portfolio, q=100).axes[0].get_xlabel()
        'deviation'
    """
    if not isinstance(portfolio, Portfolio):
        raise TypeError(f"portfolio must be a Portfolio, got portfolio={show(portfolio)}.")
    names = portfolio.asset_names
    if coordinates is None:
        coordinates = ("deviation", "mean") if "mean" in names else (names[0], names[1])
    if len(coordinates) != 2 or not set(coordinates) <= set(names):
        raise ValueError(f"coordinates must be two of {names}, got coordinates={coordinates!r}.")
    counts = portfolio.allocate(q).cpu().numpy()  # first, as it may add rows
    points = _array(portfolio.assets)[:, [names.index(name) for name in coordinates]]
    weights, on_front = _array(portfolio.weights), portfolio.on_front.cpu().numpy()
    left, right = _two_axes(axes)

    held, run = weights > 0, counts > 0
    areas = 15 + 250 * weights[held] / weights.max()
    x, y = points.T
    left.scatter(x[on_front], y[on_front], s=8, color=_GREY, label="front")
    left.scatter(x[held], y[held], s=areas, color=_BLUE, alpha=0.4, lw=0, label="weight (area)")
    left.scatter(x[run], y[run], s=22, color=_ORANGE, marker="x", lw=1, label="in the batch")
    left.set(xlabel=coordinates[0], ylabel=coordinates[1])
    left.legend()

    rows = np.flatnonzero(held | run)
    rows = rows[np.argsort(-weights[rows], kind="stable")]
    edges = np.arange(len(rows) + 1) + 0.5
    right.stairs(counts[rows], edges, fill=True, color=_ORANGE, alpha=0.5, label="evaluations")
    right.plot(edges[1:] - 0.5, q * weights[rows], ".", color=_BLUE, label=f"{q:,} x weight")
    right.set(xlabel="designs, by falling weight", ylabel="evaluations")
    right.locator_params(integer=True)
    right.legend()
    return left.figure


def plot_progress(
    optimizer: Optimizer | Campaign,
    *,
    over: str = "evaluations",
    ref_point: Tensor | Sequence[float] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure | SubFigure":
    """Draw a campaign so far, in your own signs.

    With one objective: the results and the best feasible value so far (left), and the counts of
    evaluations, distinct designs and failures (right). With several: the hypervolume (left), and
    the Pareto front in the first two objectives (right). With `noisy=True`, "best" and "front"
    go by the current model's estimates at the designs run so far, not by lucky results.

    Args:
        optimizer: a live one, one from `Optimizer.read`, or a `Campaign`, whose names label axes.
        over: the x-axis, "evaluations" or "time".
        ref_point: for the hypervolume, one value for each objective. The default is the
            optimizer's, or else a point just behind the front.
        axes: two Matplotlib axes to draw in. The default is a new pyplot figure.

    Example:
        >>> optimizer = Optimizer([[-1.0], [1.0]], seed=0)
        >>> X = optimizer.ask(5)
        >>> optimizer.tell(X, -X.square())
        >>> plot_progress(optimizer).axes[0].get_xlabel()
        'evaluations'
    """
    names = []
    if isinstance(optimizer, Campaign):
        view = optimizer._view()
        optimizer, names = view.optimizer, [name.replace("$", r"\$") for name in view.objectives]
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"optimizer must be an Optimizer or a Campaign, got optimizer={show(optimizer)}."
        )
    if over not in ("evaluations", "time"):
        raise ValueError(f"over must be 'evaluations' or 'time', got over={over!r}.")
    history, signs = optimizer.history(), np.where(optimizer.maximize, 1.0, -1.0)
    gains, feasible = _judge(optimizer)
    reference = _reference(optimizer, ref_point, gains[feasible].double(), signs)
    scores = np.where(feasible.numpy()[:, None], _array(gains), -np.inf)
    seconds = _array(history.time - history.time[0])
    x = seconds if over == "time" else np.arange(1.0, len(seconds) + 1)
    label = "seconds since the first result" if over == "time" else "evaluations"
    observed, failed = _array(history.objectives), history.failed.cpu().numpy()
    left, right = _two_axes(axes)

    if reference is None:
        best = signs * np.maximum.accumulate(scores[:, 0])
        name = "best estimate" if optimizer.noisy else "best so far"
        left.scatter(x, observed[:, 0], s=6, color=_GREY, label="results")
        left.step(x, np.where(np.isinf(best), np.nan, best), where="post", color=_BLUE, label=name)
        left.set(xlabel=label, ylabel=names[0] if names else "objective")
        left.legend(loc="lower right" if optimizer.maximize[0] else "upper right")
        _draw_counts(right, x, _array(history.X), failed)
        right.set(xlabel=label)
    else:
        ends = np.unique(np.linspace(0, len(x) - 1, _CHECKPOINTS).round().astype(int))
        volumes = [_hypervolume(scores[: end + 1], reference) for end in ends]
        left.step(x[ends], volumes, where="post", color=_BLUE)
        left.set(xlabel=label, ylabel="hypervolume")
        front = signs * _array(gains[feasible][non_dominated(gains[feasible])])
        name = "estimated front" if optimizer.noisy else "front"
        right.scatter(observed[:, 0], observed[:, 1], s=6, color=_GREY, label="results")
        right.scatter(front[:, 0], front[:, 1], s=16, color=_BLUE, label=name)
        names = names or ["objective 0", "objective 1"]
        right.set(xlabel=names[0], ylabel=names[1])
        right.legend(loc="upper right")
    return left.figure


def _judge(optimizer: Optimizer) -> tuple[Tensor, Tensor]:
    """Each finished evaluation's objectives (`n x k`, maximised) and feasibility, on the CPU."""
    optimizer._check_has_data()
    if optimizer._missing_transform is not None:
        raise ValueError(
            f"optimizer's objective comes from a {optimizer._missing_transform}, which a journal "
            "cannot hold. Open the journal with Optimizer and that posterior_transform."
        )
    history, planner = optimizer.history(), optimizer._planner
    Y = planner.domain.tensor(planner.objectives.scored(optimizer._ledger.rows["y"]))
    if optimizer.noisy:
        designs, group = history.X.unique(dim=0, return_inverse=True)
        Y = planner.estimate(optimizer._ledger.snapshot(), designs)[0][group]
    allowed = (
        planner.objectives.feasible(Y) & planner.domain.space.contains(history.X) & ~history.failed
    )
    return planner.objectives.gains(Y).cpu(), allowed.cpu()


def _reference(
    optimizer: Optimizer,
    ref_point: Tensor | Sequence[float] | None,
    gains: Tensor,
    signs: np.ndarray,
) -> np.ndarray | None:
    """The reference point with every objective maximised, or None for one objective."""
    if (given := read_ref_point(ref_point, len(signs), gains)) is not None:
        return signs * _array(given)
    if len(signs) == 1:
        return None
    if (own := optimizer._planner.objectives.keywords.get("ref_point")) is not None:
        return _array(own)
    if len(gains) == 0:
        return np.zeros(len(signs))
    return _array(infer_ref_point(gains, gains.isfinite().all(-1), 1e-9 * gains.abs().amax(0)))


def _hypervolume(gains: np.ndarray, reference: np.ndarray) -> float:
    inside = gains[(gains > reference).all(-1)]
    return moocore.hypervolume(-inside, ref=-reference) if len(inside) else 0.0


def _draw_counts(ax: "Axes", x: np.ndarray, X: np.ndarray, failed: np.ndarray) -> None:
    is_new = np.zeros(len(X), dtype=bool)
    is_new[np.unique(X, axis=0, return_index=True)[1]] = True
    ax.step(x, np.arange(1, len(X) + 1), where="post", color=_GREY, lw=4, label="evaluations")
    ax.step(x, is_new.cumsum(), where="post", color=_BLUE, label="distinct designs")
    if failed.any():
        ax.step(x, failed.cumsum(), where="post", color=_ORANGE, label="failed")
    ax.set(ylabel="count")
    ax.legend(loc="upper left")


def _two_axes(axes: "Sequence[Axes] | None") -> "Sequence[Axes]":
    pyplot = require("matplotlib.pyplot", extra="plot")
    if axes is None:
        return pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    if np.shape(np.asarray(axes)) != (2,) or not all(isinstance(ax, pyplot.Axes) for ax in axes):
        raise TypeError(f"axes must be two Matplotlib axes, got axes={show(axes)}.")
    return axes


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.to("cpu", torch.float64).numpy()
