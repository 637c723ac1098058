"""Fixtures for every test: devices, dtypes, threads and seeds."""

import gc
import os
import signal

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.support import SEED

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS") or 1))
# A shell's background jobs ignore Ctrl-C, and the tests that send it would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]
# With this set, only the tests that take `device` run, on an emulated one and in float64.
if ON_SECOND_DEVICE := bool(os.environ.get("QHSRI_SECOND_DEVICE")):
    from tests.devices import emulated

    DEVICES = [emulated.register()]


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("closed_loop"):
            item.add_marker(pytest.mark.slow)
    if ON_SECOND_DEVICE:
        given = [getattr(getattr(item, "callspec", None), "params", {}) for item in items]
        items[:] = [
            item
            for item, params in zip(items, given, strict=True)
            if "device" in params and params.get("dtype") != torch.float32
        ]


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make a million lasting objects, which the garbage collector need not go through."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[torch.float64, torch.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def _seeded(request):
    torch.manual_seed(SEED if request.node.get_closest_marker("closed_loop") else 0)
