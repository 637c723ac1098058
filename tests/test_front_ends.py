"""The same problems through the generator, `Optimizer` and Ax, held to the same rules."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import pytest
import torch
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from botorch_qhsri import Optimizer, fit_gp, optimize_qhsri, optimize_qhsri_discrete
from tests.ax.helpers import make_client
from tests.support import F64, SEED, terms, unit_box

Q, BATCHES = 20, 5


def bowl(X):
    return (X - X.new_tensor([0.3, 0.6, 0.4, 0.7])).square().sum(-1)


@dataclass
class Case:
    """`bowl`, minimised on the unit cube. `levels` for every column make it a pool."""

    levels: dict = field(default_factory=dict)
    cap: int | None = None
    most_of_first_two: float | None = None
    fails_above: float = 2.0
    best: float = 0.0
    within: float = 2e-3

    def evaluate(self, X):
        return bowl(X).masked_fill(X[:, 3] > self.fails_above, torch.nan)

    @property
    def keywords(self):
        keywords = {"replicate": self.cap is not None, "max_replicates": self.cap}
        if self.most_of_first_two:
            keywords["inequality_constraints"] = [terms([0, 1], [-1, -1], -self.most_of_first_two)]
        if len(self.levels) < 4:
            return keywords | {"discrete_dims": self.levels}
        columns = [torch.tensor(values, dtype=F64) for values in self.levels.values()]
        return keywords | {"choices": torch.cartesian_prod(*columns)}


def through_generator(case):
    """A BoTorch loop has to state failures itself: here, as a penalty."""
    keywords = case.keywords
    batches = [Optimizer(unit_box(4), seed=SEED, **keywords).ask(Q)]
    choose = optimize_qhsri_discrete if "choices" in keywords else optimize_qhsri
    where = keywords.pop("choices", unit_box(4))
    while len(batches) < BATCHES:
        X = torch.cat(batches)
        model = fit_gp(X, -case.evaluate(X).nan_to_num(1e10), unit_box(4), warp="auto")
        batches.append(choose(model, where, Q, seed=SEED + len(X), **keywords)[0])
    return batches


def through_optimizer(case):
    optimizer, batches = Optimizer(unit_box(4), maximize=False, seed=SEED, **case.keywords), []
    for _ in range(BATCHES):
        batches.append(optimizer.ask(Q))
        optimizer.tell(batches[-1], case.evaluate(batches[-1]))
    return batches


def through_ax(case):
    logging.getLogger("ax").setLevel(logging.WARNING)
    parameters = [
        ChoiceParameterConfig(f"x{i}", case.levels[i], "float", is_ordered=True)
        if i in case.levels
        else RangeParameterConfig(f"x{i}", (0.0, 1.0), "float")
        for i in range(4)
    ]
    limit = [f"x0 + x1 <= {case.most_of_first_two}"] if case.most_of_first_two else None
    settings = {"replicate": case.cap is not None, "max_replicates": case.cap, "seed": SEED}
    client = make_client(parameters, "-loss", None, limit, initialization_budget=None, **settings)
    batches = []
    for _ in range(BATCHES):
        trials = client.get_next_trials(Q)
        rows = [[point[f"x{i}"] for i in range(4)] for point in trials.values()]
        batches.append(torch.tensor(rows, dtype=F64))
        for index, y in zip(trials, case.evaluate(batches[-1]), strict=True):
            if y.isfinite():
                client.complete_trial(index, {"loss": float(y)})
            else:
                (client.mark_trial_failed if index % 2 else client.mark_trial_abandoned)(index)
    return batches


GRID = [0.0, 0.3, 0.5, 0.7, 1.0]
CASES = {
    "pool with caps": Case(dict.fromkeys(range(4), GRID), cap=2, best=0.02),
    "constraints": Case(most_of_first_two=0.7, best=0.02),
    "levels": Case({0: [0.0, 0.2, 0.5, 1.0], 2: [0.0, 0.4, 0.9]}, best=0.01),
    "a failing region": Case(fails_above=0.65, best=0.0025, within=0.05),
}


@pytest.mark.closed_loop
@pytest.mark.parametrize("front_end", [through_generator, through_optimizer, through_ax])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_front_end_keeps_the_same_rules(case, front_end):
    batches = front_end(case)
    X = torch.cat(batches)
    y = case.evaluate(X)
    assert X.shape == (Q * BATCHES, 4) and ((X >= 0) & (X <= 1)).all()
    assert all(set(X[:, column].tolist()) <= set(values) for column, values in case.levels.items())
    assert (X[:, :2].sum(-1) <= (case.most_of_first_two or 2) + 1e-9).all()
    for rows in batches if case.cap else [X]:
        assert max(Counter(map(tuple, rows.tolist())).values()) <= (case.cap or 1)
    assert y[Q:].isnan().sum() < 0.5 * len(y[Q:])
    # The pool has four best rows. Random designs pass this a few times in a thousand at most.
    fourth_best = case.evaluate(X.unique(dim=0)).nan_to_num(1).kthvalue(4).values
    assert fourth_best < case.best + case.within


def test_a_pool_stays_within_the_bounds():
    optimizer = Optimizer([[0], [1]], choices=torch.linspace(0, 2, 41, dtype=F64)[:, None], seed=0)
    for _ in range(3):
        X = optimizer.ask(6)
        assert X.max() <= 1
        optimizer.tell(X, X)


def test_rows_of_a_pool_that_repeat_add_their_caps():
    choices = torch.tensor([[0.2], [0.2], [0.8]], dtype=F64)
    keywords = {"replicate": True, "max_replicates": [5, 1, 2], "allow_fewer": True}
    model = fit_gp([[0.0], [1.0]], [0.0, 1.0], [[0], [1]])
    ours = Optimizer([[0], [1]], choices=choices, **keywords).ask(20)
    for X in (ours, optimize_qhsri_discrete(model, choices, 20, **keywords)[0]):
        assert Counter(X[:, 0].tolist()) == {0.2: 6, 0.8: 2}


def test_an_output_cannot_be_constrained_twice():
    X, limits = torch.rand(8, 2, dtype=F64), {1: (0, None), -1: (None, 1)}
    with pytest.raises(ValueError, match="names one output twice"):
        optimize_qhsri(fit_gp(X, X, unit_box(2)), unit_box(2), 3, outcome_constraints=limits)
    with pytest.raises(ValueError, match="names one output twice"):
        Optimizer(unit_box(2), outcome_constraints={2: (0, None), -1: (None, 1)})


@pytest.mark.slow
@pytest.mark.parametrize(("d", "told"), [(8, 0), (8, 10), (40, 0)])
def test_at_most_three_columns_are_used(d, told):
    sparse = [(lambda x: 3.0 - (x > 1e-3).sum(), True)]
    optimizer = Optimizer(unit_box(d), nonlinear_inequality_constraints=sparse, seed=0)
    X = torch.rand(told, d, dtype=F64) * (torch.rand(told, d).argsort(-1) < 3)
    for _ in range(3):
        optimizer.tell(X, X.sum(-1))
        X = optimizer.ask(20)
        assert len(X.unique(dim=0)) == 20 and (X > 1e-3).sum(-1).max() <= 3


def test_the_initial_design_grows_from_told_designs():
    ball = [(lambda x: 1.0 * ((x - 0.37).norm() < 0.05) - 0.5, True)]
    optimizer = Optimizer(unit_box(8), nonlinear_inequality_constraints=ball, seed=0)
    optimizer.tell([0.37] * 8, 1.0)
    assert (optimizer.ask(20) - 0.37).norm(dim=-1).max() < 0.05
