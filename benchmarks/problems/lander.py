"""The 12-parameter lunar lander controller of Eriksson et al. (2019), on Gymnasium with Box2D."""

from collections.abc import Sequence
from statistics import fmean

import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from botorch_qhsri._extras import require

HAND_MADE = (0.5, 1.0, 0.4, 0.55, 0.5, 1.0, 0.5, 0.5, 0.0, 0.5, 0.05, 0.05)
"""The weights at which `action` is the heuristic controller that ships with Gymnasium."""

IDLE, LEFT, MAIN, RIGHT = range(4)


def action(w: Sequence[float], state: Sequence[float]) -> int:
    """The engine that the controller with weights `w` fires in `state`."""
    x, y, dx, dy, angle, spin, left_leg, right_leg = state
    if left_leg or right_leg:
        turn, lift = w[8], -w[9] * dy
    else:
        tilt = max(-w[2], min(w[2], w[0] * x + w[1] * dx))
        turn = w[4] * (tilt - angle) - w[5] * spin
        lift = w[6] * (w[3] * abs(x) - y) - w[7] * dy
    if lift > max(abs(turn), w[10]):
        return MAIN
    if abs(turn) > w[11]:
        return LEFT if turn > 0 else RIGHT
    return IDLE


class LunarLander(SyntheticTestFunction):
    """The mean reward of a controller, maximised.

    A run averages `episodes` fresh terrains. The noise-free value stands for the expectation: the
    mean over `test_episodes` fixed terrains that no run ever sees.
    """

    dim = 12
    continuous_inds = list(range(12))  # noqa: RUF012
    _bounds = [(0.0, 2.0)] * 12
    _is_minimization_by_default = False

    def __init__(self, episodes: int = 100, test_episodes: int = 1000, negate: bool = False):
        super().__init__(negate=negate)
        self.episodes, self.test_episodes = episodes, test_episodes
        self._world = require("gymnasium", extra="bench").make("LunarLander-v3")

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        if not noise:
            return super().forward(X, noise=False)
        terrains = torch.randint(self.test_episodes, 2**31, (X[..., 0].numel(), self.episodes))
        rewards = self._rewards(X, terrains)
        return -rewards if self.negate else rewards

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._rewards(X, torch.arange(self.test_episodes).expand(X[..., 0].numel(), -1))

    def _rewards(self, X: Tensor, terrains: Tensor) -> Tensor:
        pairs = zip(X.reshape(-1, self.dim).tolist(), terrains.tolist(), strict=True)
        means = [fmean(self._episode(w, seed) for seed in seeds) for w, seeds in pairs]
        return X.new_tensor(means).reshape(X.shape[:-1])

    def _episode(self, w: Sequence[float], seed: int) -> float:
        state, _ = self._world.reset(seed=seed)
        total, landed_or_crashed, out_of_time = 0.0, False, False
        while not (landed_or_crashed or out_of_time):
            engine = action(w, state.tolist())
            state, reward, landed_or_crashed, out_of_time, _ = self._world.step(engine)
            total += float(reward)
        return total
