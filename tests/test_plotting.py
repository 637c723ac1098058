"""The pictures show the numbers of the portfolio and of the campaign."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP

from botorch_qhsri import Optimizer, build_portfolio
from botorch_qhsri.plotting import plot_portfolio, plot_progress

NAN = float("nan")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(ax, label):
    (artist,) = (child for child in ax.get_children() if child.get_label() == label)
    return artist


def portfolio_of(objectives, device="cpu", dtype=torch.float64, replicate=True):
    X = torch.rand(12, 2, device=device, dtype=dtype)
    Y = torch.stack([(5 * X).sin().sum(-1), -X.sum(-1)], -1)[:, :objectives]
    pool = torch.rand(1500, 2, device=device, dtype=dtype)
    return build_portfolio(SingleTaskGP(X, Y), choices=pool, replicate=replicate)


def told(Y, **keywords):
    optimizer = Optimizer([[0.0], [1.0]], seed=0, **keywords)
    optimizer.tell(torch.linspace(0, 1, len(Y), dtype=torch.float64)[:, None], Y)
    return optimizer


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "columns"), [(1, [1, 0]), (2, [0, 1])])
def test_portfolio_shows_assets_weights_and_allocation(objectives, columns, device, dtype):
    portfolio = portfolio_of(objectives, device, dtype)
    left, right = plot_portfolio(portfolio, 200).axes
    assets, weights = portfolio.assets.cpu()[:, columns], portfolio.weights.cpu()
    counts = portfolio.allocate(200).cpu()
    np.testing.assert_allclose(drawn(left, "in the batch").get_offsets(), assets[counts > 0])
    sizes = drawn(left, "weight (area)").get_sizes()
    assert np.corrcoef(sizes, weights[weights > 0])[0, 1] == pytest.approx(1)
    bars, dots = drawn(right, "evaluations").get_data().values, drawn(right, "200 x weight")
    assert bars.sum() == 200
    assert np.abs(bars - dots.get_ydata()).max() < 3


def test_a_batch_beyond_the_listed_rows_is_drawn_whole_into_given_axes():
    figure, axes = plt.subplots(2)
    portfolio = portfolio_of(1, replicate=False)
    assert plot_portfolio(portfolio, 1400, coordinates=("mean", "deviation"), axes=axes) is figure
    assert len(drawn(axes[0], "in the batch").get_offsets()) == 1400
    assert axes[0].get_xlabel() == "mean"


def test_best_so_far_keeps_the_sign_and_skips_failed_and_infeasible_results():
    Y = [[1, -1], [5, 1], [NAN, NAN], [7, 1], [0, -1], [3, 1]]
    optimizer = told(Y, maximize=False, outcome_constraints={1: (0, None)})
    left, right = plot_progress(optimizer).axes
    np.testing.assert_equal(drawn(left, "best so far").get_ydata(), [NAN, 5, 5, 5, 5, 3])
    assert drawn(right, "failed").get_ydata().tolist() == [0, 0, 1, 1, 1, 1]


def test_under_noise_the_line_ends_at_the_estimate_not_at_the_luckiest_result():
    X = torch.linspace(0, 1, 8, dtype=torch.float64).repeat_interleave(10)[:, None]
    optimizer = Optimizer([[0.0], [1.0]], noisy=True, seed=0)
    optimizer.tell(X, X + 0.5 * torch.randn_like(X))
    left, right = plot_progress(optimizer, over="time").axes
    last = drawn(left, "best estimate").get_ydata()[-1]
    assert last == pytest.approx(optimizer.best()[1].item())
    assert last < optimizer.Y.max() - 0.2
    assert drawn(right, "distinct designs").get_ydata()[-1] == 8
    assert drawn(left, "best estimate").get_xdata()[0] == 0


def test_hypervolume_and_front_follow_mixed_directions():
    Y, directions = [[-1, 9], [1, 2], [3, 3], [2, 3.5], [NAN, NAN]], [True, False]
    own = told(Y, num_objectives=2, maximize=directions, ref_point=[0, 4])
    plain = told(Y, num_objectives=2, maximize=directions)
    for left, right in (plot_progress(own).axes, plot_progress(plain, ref_point=[0, 4]).axes):
        assert left.lines[0].get_ydata().tolist() == [0, 2, 4, 4, 4]
        assert drawn(right, "front").get_offsets().tolist() == [[1, 2], [3, 3]]
    # Inferred: 0.4 of the results' deviation, behind (1, 3).
    a, b = 0.4 * torch.tensor(Y[:4]).std(0, correction=0)
    assert plot_progress(plain).axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        a * (1 + b) + 2 * b
    )


def test_a_journal_is_drawn_even_while_nothing_is_feasible(tmp_path):
    limits, journal = {2: (0, None)}, tmp_path / "journal"
    told(
        [[1, 2, -1], [2, 1, -1]], num_objectives=2, outcome_constraints=limits, journal=journal
    ).close()
    left, right = plot_progress(Optimizer.read(journal)).axes
    assert left.lines[0].get_ydata().tolist() == [0, 0]
    assert len(drawn(right, "results").get_offsets()) == 2


def test_bad_arguments_are_named_and_open_no_figure():
    optimizer, portfolio = told([1.0, 2.0]), portfolio_of(1)
    for error, message, call in [
        (ValueError, "over='days'", lambda: plot_progress(optimizer, over="days")),
        (ValueError, r"ref_point=\[0.0\]", lambda: plot_progress(optimizer, ref_point=[0])),
        (ValueError, "No evaluation", lambda: plot_progress(Optimizer([[0], [1]]))),
        (TypeError, "axes=3", lambda: plot_progress(optimizer, axes=3)),
        (TypeError, "must be an Optimizer", lambda: plot_progress(portfolio)),
        (TypeError, "must be a Portfolio", lambda: plot_portfolio(optimizer, 5)),
        (ValueError, "q=0", lambda: plot_portfolio(portfolio, 0)),
        (ValueError, "'risk'", lambda: plot_portfolio(portfolio, 5, coordinates=("mean", "risk"))),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"botorch_qhsri\[plot\]"):
        plot_progress(told([1.0, 2.0]))
