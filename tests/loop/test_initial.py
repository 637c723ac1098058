"""When a model takes over from the initial design."""

import pytest
import torch

from botorch_qhsri import Optimizer, QHSRIWarning
from botorch_qhsri._study.cli import main
from tests.support import unit_box


def sequence(d, n, **keywords):
    """What the initial design gives if it never ends."""
    return Optimizer(unit_box(d), seed=0, **keywords).ask(n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "told", "num_initial", "is_modelled"),
    [
        (5, 5, None, True),
        (4, 4, None, False),
        (12, 12, 13, False),
        (3, 3, 3, True),
        (20, 9, None, False),
        (20, 10, None, True),
        (200, 49, None, False),
        (200, 50, None, True),
    ],
)
def test_the_initial_design_is_the_first_batch(asked, told, num_initial, is_modelled):
    opt = Optimizer(unit_box(12), num_initial=num_initial, seed=0)
    X = opt.ask(asked)[:told]
    opt.tell(X, X.sum(-1))
    assert torch.equal(opt.ask(1), sequence(12, asked + 1)[asked:]) != is_modelled


def test_a_later_batch_that_is_running_does_not_bring_the_initial_design_back(tmp_path):
    with Optimizer(unit_box(4), journal=tmp_path / "j", seed=0) as opt:
        opt.tell(X := opt.ask(6), X.sum(-1))
        opt.ask(20)
    with Optimizer(unit_box(4), journal=tmp_path / "j") as opt:
        assert torch.cdist(opt.ask(1), sequence(4, 40)).min() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_equal_results_keep_the_space_filling_and_are_reported(noisy, tmp_path, capsys):
    journal = tmp_path / "zeros.jsonl"
    with Optimizer(unit_box(4), noisy=noisy, journal=journal, seed=0) as opt:
        opt.tell(opt.ask(32), torch.zeros(32))
        with pytest.warns(QHSRIWarning, match="All results so far are equal"):
            X = opt.ask(200)
        inside = ((X.unique(dim=0) - 0.5).abs() < 0.4).all(-1).double().mean()
        assert inside == pytest.approx(0.8**4, abs=0.1)
        main(["show", str(journal)])
        assert "All results so far are equal" in capsys.readouterr().out

        opt.tell(X[:5], torch.arange(5.0))
        assert not torch.equal(opt.ask(3), sequence(4, 235, noisy=noisy)[232:])
        main(["show", str(journal)])
        assert "are equal" not in capsys.readouterr().out
