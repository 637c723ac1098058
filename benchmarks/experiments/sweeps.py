"""The `gpu` suite: time and memory of one choice as the pool, the data and the batch grow."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from statistics import median

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.quasirandom import SobolEngine
from tqdm import tqdm

from benchmarks.harness import results
from benchmarks.problems import make_task
from botorch_qhsri import optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._study.compare.methods import fit_model
from botorch_qhsri._study.compare.metrics import timed

REPEATS = 3
_FIT_ON = 200  # hyperparameters come from this many observations, whatever n is


@dataclass(frozen=True)
class Point:
    """One choice of `q` on Hartmann6 after `n` observations, from a `pool` or from the cube."""

    sweep: str
    n: int
    q: int
    pool: int | None = None
    replicate: bool = False


def points(small: bool) -> list[Point]:
    """The settings of every sweep; `small` is for checking that they run."""
    n, q = (30, 4) if small else (200, 100)
    pools = [100, 1000] if small else [10**4, 10**5, 10**6]
    ns = [30, 60] if small else [200, 1000, 4000]
    qs = [2, 8] if small else [10, 100, 1000, 10_000]
    return [
        *(Point("pool", n, q, pool=size) for size in pools),
        *(Point("n", size, q) for size in ns),
        *(Point("q, distinct", n, size) for size in qs),
        *(Point("q, replicating", n, size, replicate=True) for size in qs),
    ]


def run_sweeps(folder: Path, device: str, dtype: str, small: bool = False) -> None:
    """Measure the points that `folder` lacks, on the CPU and then on `device`."""
    for name in dict.fromkeys(["cpu", device]):
        kind = torch.device(name).type
        path = folder / f"sweeps_{kind}_{dtype}.json"
        rows = results.read(path)["sweeps"] if path.exists() else []
        stored = {Point(**row["point"]) for row in rows}
        like = torch.empty(0, device=name, dtype=getattr(torch, dtype))
        for point in tqdm([p for p in points(small) if p not in stored], desc=name, unit="point"):
            row = {"point": asdict(point), **_measure(point, like)}
            rows.append({**row, "environment": results.environment(name)})
            results.write(path, {"device": kind, "dtype": dtype, "sweeps": rows})


def _measure(point: Point, like: Tensor) -> dict:
    """Median seconds after a warm-up call, each call on a model with empty caches."""
    on_gpu, times = like.device.type == "cuda", []
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(like.device)
    try:
        for seed in range(REPEATS + 1):
            choose = _prepare(point, like, seed)
            with timed(like.device) as seconds:
                choose()
            times.append(seconds)
    except torch.cuda.OutOfMemoryError:
        return {"status": "out of device memory", "wall": None, "cpu": None, "peak_mb": None}
    return {
        "status": "done",
        "wall": round(median(seconds.wall for seconds in times[1:]), 4),
        "cpu": round(median(seconds.cpu for seconds in times[1:]), 4),
        "peak_mb": round(torch.cuda.max_memory_allocated(like.device) / 1e6) if on_gpu else None,
    }


def _prepare(point: Point, like: Tensor, seed: int) -> Callable[[], object]:
    X, Y, hyperparameters = _data(point.n, point.replicate)
    model = SingleTaskGP(X, Y)
    model.load_state_dict(hyperparameters, strict=False)
    model = model.to(like).eval()
    if point.pool is not None:
        pool = SobolEngine(6, scramble=True, seed=1).draw(point.pool, dtype=torch.float64).to(like)
        return lambda: optimize_qhsri_discrete(model, pool, point.q, seed=seed)
    bounds = like.new_tensor([[0.0] * 6, [1.0] * 6])
    return lambda: optimize_qhsri(model, bounds, point.q, replicate=point.replicate, seed=seed)


@lru_cache(maxsize=1)
def _data(n: int, noisy: bool) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    X = SobolEngine(6, scramble=True, seed=0).draw(n, dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        Y = make_task("hartmann6").evaluate(X)
        Y = Y + 0.1 * torch.randn_like(Y) if noisy else Y
        fitted = fit_model(X[:_FIT_ON], Y[:_FIT_ON])
    return X, Y, {name: value.detach() for name, value in fitted.named_parameters()}
