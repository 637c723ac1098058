"""Outputs as objectives and limits."""

import math

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_qhsri._problem.outcomes import Outcomes
from tests.support import F64

LIKE = torch.zeros(1, dtype=F64)


def test_feasible_rows_rank_first_then_the_nearest_to_the_limits():
    outcomes = Outcomes.read(2, LIKE, outcome_constraints={0: (None, 0)})
    Y = LIKE.new_tensor([[5, 9], [-1, 1], [math.nan, 7], [1, 0], [0, 2], [-3, 2]])
    rank = outcomes.rank(Y)
    assert rank.argsort(stable=True).tolist() == [4, 5, 1, 3, 0, 2]
    assert rank[4] == rank[5] and rank[2] == math.inf


def test_a_sum_takes_its_signs_and_spares_outputs_that_it_does_not_involve():
    transform = ScalarizedPosteriorTransform(LIKE.new_tensor([2, -1, 0, 0]), offset=10)
    outcomes = Outcomes.read(4, LIKE, transform, {2: (None, 5)})
    objectives, constrained = outcomes.of(LIKE.new_tensor([[1, 3, 4, math.nan]]))
    assert (objectives.item(), constrained.item()) == (9, 4)
    assert (outcomes.directions, outcomes.summed) == ([1, -1, -1, 0], [0, 1])
