import copy
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from botorch_qhsri import fit_gp, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.posterior import marginal_moments
from tests.support import F64, QUICK, assert_valid, bowl_data, bowl_model, unit_box

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_every_test_that_takes_a_device_passes_on_an_emulated_one():
    takes_one = re.compile(r"def test_\w+\([^)]*\bdevice\b")
    files = [p for p in ROOT.glob("tests/**/test_*.py") if takes_one.search(p.read_text("utf-8"))]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *files],
        cwd=ROOT,
        env={**os.environ, "QHSRI_SECOND_DEVICE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]


def test_a_tensor_on_the_host_does_not_mix_with_one_elsewhere(device):
    if device.type == "cpu":
        pytest.skip("there is only one device")
    with pytest.raises(RuntimeError):
        torch.ones(2, device=device) + torch.ones(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"noisy": True}, {"max_exact_designs": 0}, {"warp": "auto"}], ids=str
)
def test_a_fitted_model_can_be_moved(options, device):
    X, Y = bowl_data(m=2)
    model, box = fit_gp(X, (5 * Y).exp(), unit_box(3), **options), unit_box(3, device=device)
    expected = marginal_moments(copy.deepcopy(model), X / 2)[0]  # GPyTorch moves no caches
    model = model.to(device)
    torch.testing.assert_close(marginal_moments(model, X.to(device) / 2)[0].cpu(), expected)
    assert_valid(optimize_qhsri(model, box, 5, options=QUICK)[0], box, 5)


def test_a_large_pool_is_screened(device):
    model, choices = bowl_model(n=100, device=device), torch.rand(6000, 3, dtype=F64).to(device)
    batch, _ = optimize_qhsri_discrete(model, choices, 5)
    assert_valid(batch, unit_box(3, device=device), 5)


def test_the_general_path_takes_larger_chunks_off_the_cpu(device):
    model, sizes = bowl_model(device=device), []
    posterior = model.posterior
    model.posterior = lambda X: sizes.append(len(X)) or posterior(X)
    marginal_moments(model, torch.rand(1100, 3, dtype=F64).to(device))
    assert max(sizes) == (512 if device.type == "cpu" else 1100)


def test_sums_by_group(device):
    group, values = torch.randint(5, (40,)), torch.rand(40, dtype=F64)
    expected = torch.stack([values[group == i].sum() for i in range(6)])
    torch.testing.assert_close(sum_by(group.to(device), values.to(device), 6).cpu(), expected)
