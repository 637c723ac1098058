"""Averages of the designs along a front."""

import torch

from botorch_qhsri._core.random import make_generator
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.search.recombination import recombined
from tests.support import F64


def test_averages_lie_nearer_to_the_pareto_set_than_the_front_and_all_along_it(device):
    X = torch.cat([torch.rand(400, 1), 0.5 + 0.1 * torch.randn(400, 12)], 1).to(device, F64)

    def distance(X):
        return (X[:, 1:] - 0.5).norm(dim=-1, keepdim=True)

    Y = torch.cat([X[:, :1], 1 - X[:, :1]], 1) - distance(X)
    incumbent = Incumbent.from_means(Y, Y.new_full((2,), -1), Y.new_zeros(2, 0), Y.new_ones(2))
    found = recombined(Candidates(X, Y, Y), incumbent, 300, make_generator(0, X.device))
    on_front = (Y[:, None] == incumbent.front).all(-1).any(-1)
    assert distance(found).median() < 0.8 * distance(X[on_front]).median()
    assert (found[:, 0].cpu() * 5).long().bincount().min() > 10
