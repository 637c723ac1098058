"""The scoreboard's methods on a pool. Each picks rows, and no row twice."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import botorch_qhsri
from benchmarks.problems.scored.base import Pool
from botorch_qhsri._extras import require


class Picker:
    """Random picks, and the base of the other methods."""

    def __init__(self, pool: Pool, q: int, seed: int) -> None:
        self.pool, self.q, self.seed, self.rng = pool, q, seed, np.random.default_rng(seed)
        self.table = require("pandas", extra="bench").DataFrame(pool.columns)
        self.rows, self.loss = np.empty(0, dtype=int), np.empty(0)

    def ask(self) -> np.ndarray:
        left = self.rng.permutation(np.setdiff1d(np.arange(len(self.table)), self.rows))
        return self._pick(left) if len(self.rows) else left[: self.q]

    def tell(self, rows: np.ndarray, loss: np.ndarray) -> None:
        self.rows, self.loss = np.append(self.rows, rows), np.append(self.loss, loss)

    def answer(self) -> np.ndarray:
        return self.rows

    def _pick(self, left: np.ndarray) -> np.ndarray:
        return left[: self.q]

    def _features(self) -> np.ndarray:
        return require("pandas", extra="bench").get_dummies(self.table).to_numpy(float)


class Forest(Picker):
    """The best predictions of scikit-learn's random forest, with its default 100 trees."""

    def _pick(self, left: np.ndarray) -> np.ndarray:
        forest = require("sklearn.ensemble", extra="bench").RandomForestRegressor
        X = self._features()
        fitted = forest(random_state=self.seed).fit(X[self.rows], self.loss)
        return left[fitted.predict(X[left]).argsort(kind="stable")[: self.q]]


class PoolThompson(Picker):
    """The best row that is left in each of q joint draws of `fit_gp`'s posterior."""

    @torch.no_grad()
    def _pick(self, left: np.ndarray) -> np.ndarray:
        X = torch.tensor(self._features())
        bounds = torch.stack(X.aminmax(dim=0))
        model = botorch_qhsri.fit_gp(X[self.rows], self.loss, bounds, self.pool.noisy)
        torch.manual_seed(int(self.rng.integers(2**31)))
        picks: list[int] = []
        for draw in model.posterior(X[left]).rsample(torch.Size([self.q])):
            draw[picks] = torch.inf
            picks.append(int(draw.argmin()))
        return left[picks]


class Study(Picker):
    """A `Campaign` whose study names the pool's sheet, with any further `settings`."""

    def __init__(self, pool: Pool, q: int, seed: int, **settings: Any) -> None:
        super().__init__(pool, q, seed)
        self._row_of = {row: i for i, row in enumerate(zip(*pool.columns.values(), strict=True))}
        with tempfile.TemporaryDirectory() as folder:
            self.table.to_csv(sheet := Path(folder) / "pool.csv", index=False)
            study = {
                "pool": {"file": str(sheet), "decimal": "point"},
                "parameters": {name: {} for name in pool.columns},
                "objectives": {"loss": "minimize"},
                "noisy": pool.noisy,
            }
            self.campaign = botorch_qhsri.Campaign(study, seed=seed, replicate=False, **settings)

    def ask(self) -> np.ndarray:
        self.asked = self.campaign.ask(self.q)
        designs = [tuple(row[name] for name in self.pool.columns) for row in self.asked]
        return np.array([self._row_of[design] for design in designs])

    def tell(self, rows: np.ndarray, loss: np.ndarray) -> None:
        super().tell(rows, loss)
        pairs = zip(self.asked, loss.tolist(), strict=True)
        self.campaign.tell([{"id": row["id"], "loss": value} for row, value in pairs])
