"""Measured pools, from folders that the user names. A design's repeats are averaged."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems.citycovid import FILES
from benchmarks.problems.scored.base import Folders, Pool
from botorch_qhsri._extras import require

# The objective, its sign as a loss, the columns that are left out, and a batch of up to 6%.
POOLS = {
    "agnp": ("loss", 1, [], 8),
    "autoam": ("Score", -1, [], 5),
    "crossed_barrel": ("toughness", -1, [], 20),
    "direct_arylation": ("yield", -1, ["entry"], 40),
    "p3ht": ("Conductivity (measured) (S/cm)", -1, [], 9),
    "perovskite": ("Instability index", 1, [], 5),
    "suzuki": ("objective_conversion", -1, ["objective_selectivity", "ligand", "solvent"], 12),
}


def measured(name: str, instance: int, folders: Folders) -> Pool:
    """Even instances declare the results noisy, which they are."""
    objective, sign, others, _ = POOLS[name]
    table = _read(folders.pools, f"{name}.csv", "--pools").drop(columns=others)
    inputs = [column for column in table if column != objective and table[column].nunique() > 1]
    table = table.groupby(inputs)[objective].mean()
    return _pool(table.index.to_frame(), sign * table.to_numpy(float), instance)


def citycovid_series(folders: Folders) -> tuple[Any, np.ndarray, np.ndarray]:
    """The `N` designs, their simulated series (`N x m`), and the observed one (`m`).

    Beds and deaths are each divided by the root mean square of their observations.
    """
    read = [(FILES[0], 0), (FILES[1], [0, 1]), (FILES[2], 0)]
    designs, runs, observed = (
        _read(folders.citycovid, name, "--citycovid", header=header, index_col=0)
        for name, header in read
    )
    simulated, targets = [], []
    for name in observed:
        target = observed[name].dropna()
        size = np.sqrt(target.pow(2).mean())
        by_date = runs.loc[designs.index, name].rename(columns=lambda moment: moment[:10])
        simulated.append(by_date[target.index].to_numpy(float) / size)
        targets.append(target.to_numpy(float) / size)
    return designs, np.hstack(simulated), np.hstack(targets)


def citycovid(instance: int, folders: Folders) -> Pool:
    designs, simulated, observed = citycovid_series(folders)
    return _pool(designs, np.square(simulated - observed).mean(1), instance)


def _read(folder: Path | None, name: str, flag: str, **keywords: Any) -> Any:
    if folder is None or not (folder / name).is_file():
        raise ValueError(f"{flag} must be a folder with {name}; got {folder}.")
    return require("pandas", extra="bench").read_csv(folder / name, **keywords)


def _pool(designs: Any, loss: np.ndarray, instance: int) -> Pool:
    """Rows are shuffled, so that their order breaks no tie."""
    order = np.random.default_rng(instance).permutation(len(loss))
    columns = {f"x{i}": designs[name].to_numpy()[order].tolist() for i, name in enumerate(designs)}
    return Pool(columns, loss[order], noisy=instance % 2 == 0)
