import functools

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.multi_objective import is_non_dominated

from botorch_qhsri import LocalGP, Optimizer, fit_gp
from botorch_qhsri._loop import surrogate
from botorch_qhsri._qhsri.warped import latent_model
from botorch_qhsri._tuning import ERROR_DOF, ERROR_SCALE

UNIT = [[0.0], [1.0]]
GRID = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def told(f, deviation, runs=4, **keywords):
    opt = Optimizer(UNIT, noisy=True, seed=0, **keywords)
    X = GRID.repeat(runs, 1)
    opt.tell(X, f(X) + torch.as_tensor(deviation) * noise(*f(X).shape))
    return opt


def hill(X):
    return -4 * (X - 0.5) ** 2


def draws(opt, X):
    """From the model's own joint posterior, widened to a Student t, in the user's signs."""
    regions = opt._planner.regions(opt._ledger.snapshot())
    model = regions.whole.model
    if (local := regions.local) is not None:
        assert local.reaches(X).all()
        model, X = local.surrogate.model, local.region.to_local(X)
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        posterior = model.posterior(X)
        errors = posterior.rsample(torch.Size([8000])) - posterior.mean
        spread = torch.distributions.Chi2(ERROR_DOF).sample((8000, 1, errors.shape[-1])) / ERROR_DOF
    return (posterior.mean + ERROR_SCALE * errors / spread.sqrt()) * opt._planner.objectives.signs


def rows_of(X):
    return (X[:, 0] * 11).round().long()


@pytest.mark.parametrize("local", [False, True])
def test_one_objective_agrees_with_the_posterior(local, monkeypatch):
    if local:
        monkeypatch.setattr(surrogate, "fit_gp", functools.partial(fit_gp, max_exact_designs=0))
    opt = told(lambda X: -hill(X), 0.3, maximize=False)
    leaders, samples = opt.leaders(top=4, level=0.8), draws(opt, GRID)
    assert isinstance(latent_model(opt._planner._fitted[1].model), LocalGP) == local
    assert all(map(torch.equal, (leaders.X, leaders.Y), opt.best(4)))
    rows = rows_of(leaders.X)
    wins = samples[..., 0].argmin(1).bincount(minlength=12) / len(samples)
    torch.testing.assert_close(leaders.probability, wins[rows].double(), atol=0.04, rtol=0)
    inside = (samples[:, rows] > leaders.lower) & (samples[:, rows] < leaders.upper)
    assert inside.double().mean().item() == pytest.approx(0.8, abs=0.02)
    assert leaders.tied and leaders.runs.tolist() == [4] * 4


def test_a_clear_winner_is_not_tied():
    leaders = told(lambda X: X, 0.01).leaders()
    assert leaders.X.item() == 1 and leaders.probability.item() > 0.99 and not leaders.tied


def test_the_chance_of_being_on_the_front_agrees_with_the_posterior():
    opt = told(lambda X: torch.cat([hill(X), X], -1), 0.3, num_objectives=2)
    leaders = opt.leaders(top=2)
    expected = is_non_dominated(draws(opt, GRID)).double().mean(0)[rows_of(leaders.X)]
    assert expected.min() < 0.6 < expected.max()
    torch.testing.assert_close(leaders.probability, expected, atol=0.04, rtol=0)


def test_a_design_wins_only_when_it_is_feasible():
    opt = told(lambda X: X.repeat(1, 2), 0.2, outcome_constraints={1: (None, 0.6)})
    leaders, samples = opt.leaders(top=3), draws(opt, GRID)
    values = samples[..., 0].masked_fill(samples[..., 1] > 0.6, -torch.inf)
    wins = values.argmax(1).bincount(minlength=12).double() / len(samples)
    torch.testing.assert_close(leaders.probability, wins[rows_of(leaders.X)], atol=0.04, rtol=0)


def test_a_weighted_sum_is_judged_as_one_objective():
    transform = ScalarizedPosteriorTransform(torch.tensor([1.0, -1.0], dtype=torch.float64))
    opt = told(lambda X: torch.cat([hill(X), X], -1), 0.2, posterior_transform=transform)
    leaders = opt.leaders(top=3)
    wins = (draws(opt, GRID) @ transform.weights).argmax(1).bincount(minlength=12) / 8000
    assert leaders.lower.shape == (3, 2)
    expected = wins[rows_of(leaders.X)].double()
    torch.testing.assert_close(leaders.probability, expected, atol=0.04, rtol=0)


def test_without_noise_only_equal_results_are_tied():
    opt = Optimizer(UNIT)
    opt.tell([0.1, 0.2, 0.3], [1.0, 3.0, 2.0])
    leaders = opt.leaders(top=2)
    assert leaders.lower.tolist() == leaders.upper.tolist() == [[3.0], [2.0]]
    assert leaders.probability.tolist() == [1, 0] and not leaders.tied
    opt.tell([0.4], [3.0])
    assert opt.leaders().probability.tolist() == [0.5] and opt.leaders().tied


@pytest.mark.parametrize("runs", [1, 3])
def test_an_exact_cost_leaves_no_dominated_design_on_the_front(runs):
    """All designs of a row of the grid cost the same, so each row has one design on the front."""
    X = torch.cartesian_prod(GRID[::3, 0], GRID[:, 0]).repeat(runs, 1)
    error = 2 - X[:, 0] + 9 * (X[:, 1] - 0.4) ** 2 + 0.1 * noise(len(X))
    opt = Optimizer([[0, 0], [1, 1]], 2, noisy=True, maximize=False, seed=0)
    opt.tell(X, torch.stack([error, 1 + X[:, 0] ** 2], -1))
    leaders = opt.leaders()
    assert len(leaders.X[:, 0].unique()) == 4
    assert (leaders.X[:, 1] - 0.4).abs().max() < 0.1
    if runs > 1:
        assert torch.equal(leaders.lower[:, 1], 1 + leaders.X[:, 0] ** 2)
        assert len(leaders.X) == 4


def test_a_copy_from_a_journal_gives_the_same_leaders(tmp_path):
    with told(hill, 0.3, journal=tmp_path / "j.jsonl") as opt:
        ours, read = opt.leaders(3), Optimizer.read(tmp_path / "j.jsonl").leaders(3)
    assert torch.equal(ours.probability, read.probability) and torch.equal(ours.lower, read.lower)


@pytest.mark.parametrize("level", [0, 1, 90, float("nan")])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(ValueError, match="level"):
        Optimizer(UNIT).leaders(level=level)
