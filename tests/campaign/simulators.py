"""Functions that worker processes can import."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import torch

from botorch_qhsri._campaign import Optimizer

SQUARE = [[0.0, 0.0], [1.0, 1.0]]


def bowl(x):
    """Highest, at 0, where every variable is 0.3."""
    return -(x - 0.3).square().sum(-1)


def three_noises(x):
    return [random.random(), np.random.rand(), torch.rand((), dtype=torch.float64)]


def die_once(marker, x):
    """Kill the first worker that gets here."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return bowl(x)
    os.kill(os.getpid(), signal.SIGKILL)


def tell_for_ever(journal, pipe):
    """Report each evaluation's serial number once `tell` has acknowledged it."""
    opt = Optimizer(SQUARE, journal=journal, num_initial=10**6)
    serial = len(opt.Y)
    while True:
        n = 1 + serial % 40
        opt.tell(torch.rand(n, 2), torch.arange(serial, serial + n))
        serial += n
        pipe.send(serial)


def run_for_ever(journal, pipe):
    """Report the number of results each time that `run` has acknowledged some."""
    from concurrent.futures import ThreadPoolExecutor

    opt = Optimizer(SQUARE, journal=journal, num_initial=2000)
    with ThreadPoolExecutor(4) as pool:
        opt.run(bowl, 10**6, 8, pool, callback=lambda o: pipe.send(len(o.Y)), progress=False)


def hold_with_a_child(journal, pipe):
    """Hold a journal, and fork a worker that lives until the other end of `pipe` closes."""
    with Optimizer(SQUARE, journal=journal):
        if os.fork() == 0:
            pipe.send("forked")
            pipe.poll(60)
            os._exit(0)
        signal.pause()
