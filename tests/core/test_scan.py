"""Nearest neighbours by tiles, against sorted distances."""

import pytest
import torch

from botorch_qhsri._core.scan import scan, scan_layout
from botorch_qhsri._problem.space.rows import nearest_few
from tests.support import F64


@pytest.mark.parametrize(("a", "n", "k"), [(0, 5, 2), (3, 1, 1), (7, 40, 40), (300, 2500, 24)])
def test_a_scan_finds_the_nearest_in_order(a, n, k, device):
    A, B = (torch.rand(size, 5, dtype=F64).to(device) for size in (a, n))
    assert torch.equal(scan(A, *scan_layout(B), k), torch.cdist(A, B).argsort()[:, :k])


def test_a_scan_adds_the_extra_distance():
    A, B = torch.rand(200, 3, dtype=F64), torch.rand(1500, 3, dtype=F64)
    extra = torch.rand(200, 2048, dtype=F64)
    found = scan(A, *scan_layout(B), 6, lambda part, index: extra[part].take_along_dim(index, 1))
    assert torch.equal(found, (torch.cdist(A, B) ** 2 + extra[:, :1500]).argsort()[:, :6])


@pytest.mark.parametrize("n", [3, 900, 3000])
def test_the_nearest_few_rows(n, device):
    A, B = (torch.rand(size, 4, dtype=F64).to(device) for size in (200, n))
    expected = torch.cdist(A, B).topk(3, largest=False)
    torch.testing.assert_close(nearest_few(A, B, 3), tuple(expected))
