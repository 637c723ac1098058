"""qHSRI as an Optuna sampler."""

import secrets
import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botorch_qhsri._extras import require

require("optuna", extra="optuna")

from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution  # noqa: E402
from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.trial import FrozenTrial, TrialState  # noqa: E402

from botorch_qhsri._checks import as_count, as_flag, show  # noqa: E402
from botorch_qhsri._errors import NoResultError, QHSRIWarning  # noqa: E402
from botorch_qhsri._hosts.branches import Branches  # noqa: E402
from botorch_qhsri._hosts.distributions import read_space  # noqa: E402
from botorch_qhsri._hosts.trials import TrialFeed, all_trials  # noqa: E402

__all__ = ["QHSRISampler"]


class QHSRISampler(BaseSampler):
    """Gives many concurrent trials their parameters from one qHSRI portfolio.

    Running and enqueued trials count as pending. A pruned one counts by its last report, and the
    regions of failed ones are avoided. Constraints are those of `trial.set_constraint`. Threads and
    processes may share a study, with one seed or several.

    Args:
        search_space: the distributions of the parameters to model together. The default is those
            of the completed trials, so trials are random until one has completed. Either way, a
            parameter may depend on categories and on small integers.
        noisy: whether two trials of one design can differ. Designs are then repeated.
        seed: makes a study in one thread reproducible.
        n_startup_trials: designs to complete before the first model, as `num_initial` of
            `Optimizer`.
        refit_every: results that a refit waits for. The default grows with the study, from 1.
        independent_sampler: for the other parameters. The default draws them at random.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=QHSRISampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 0.3) ** 2, n_trials=9)
        >>> round(study.best_params["x"], 1)
        0.3
    """

    _identity: Any  # of the study that the rest is about
    _feed: TrialFeed | None

    def __init__(
        self,
        search_space: Mapping[str, BaseDistribution] | None = None,
        noisy: bool = False,
        seed: int | None = None,
        *,
        n_startup_trials: int | None = None,
        refit_every: int | None = None,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        if not isinstance(search_space, Mapping | None):
            raise TypeError(f"search_space must be a dict, got search_space={show(search_space)}.")
        if search_space is not None:
            read_space(search_space, {})
        if not isinstance(independent_sampler, BaseSampler | None):
            raise TypeError(
                f"independent_sampler must be an Optuna sampler, got {show(independent_sampler)}."
            )
        for name, count in {
            "n_startup_trials": n_startup_trials,
            "refit_every": refit_every,
        }.items():
            if count is not None:
                as_count(name, count)
        self._stated = None if search_space is None else dict(search_space)
        self._independent = independent_sampler
        self._keywords: dict[str, Any] = {
            "noisy": as_flag("noisy", noisy),
            "seed": secrets.randbits(53) if seed is None else as_count("seed", seed, minimum=0),
            "num_initial": n_startup_trials,
            "refit_every": refit_every,
        }
        self._warned: set[str] = set()
        self._lock = threading.RLock()
        self._follow(None)

    def best(self, study: Study) -> list[tuple[dict[str, Any], list[float]]]:
        """`(params, values)` of the best feasible design, or of each in the Pareto set.

        Under noise the values are the model's estimates, whereas `study.best_trial` is the
        luckiest run. Only the parameters that are modelled together are given.
        """
        with self._lock:
            if not (space := self._joint_space(study)):
                raise NoResultError("No trial has completed, or the trials share no parameter.")
            return self._feed_for(study, space).best(study)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """The parameters that are modelled together."""
        with self._lock:
            return self._joint_space(study)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The next design of the portfolio."""
        if not search_space:
            return {}
        with self._lock:
            # A feed that is interrupted may be half updated, so it is kept only on success.
            feed, self._feed = self._feed_for(study, search_space), None
            params = feed.propose(study, trial)
            self._feed = feed
            if params is not None:
                return params
            self._warn("Every design has been tried, so further trials repeat designs at random.")
        return {name: self._draw(study, trial, name, own) for name, own in search_space.items()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A value for a parameter outside the joint space."""
        with self._lock:
            branches = self._branches
            is_known = self._stated is not None or param_name in branches.seen
            if is_known and branches.joint.distributions.get(param_name) != param_distribution:
                self._warn(
                    f"The parameter {param_name!r} is sampled independently, not by qHSRI: it is "
                    "missing from search_space, its distribution varies, or no category or integer "
                    "explains which trials have it. To model it, state it in search_space."
                )
        return self._draw(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Passed on to the independent sampler."""
        if self._independent is not None:
            self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Passed on to the independent sampler."""
        if self._independent is not None:
            self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Passed on to the independent sampler. Our own draws differ from trial to trial anyway."""
        if self._independent is not None:
            self._independent.reseed_rng()

    def __getstate__(self) -> dict[str, Any]:
        """The settings alone. A copy reads the rest from its study."""
        kept = ("_stated", "_independent", "_keywords", "_warned")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self._follow(None)

    def _follow(self, study: Study | None) -> None:
        """Start afresh, unless `study` is the one that was last sampled for."""
        identity = study and (study._storage, study._study_id, study.study_name)
        if study is None or identity != self._identity:
            self._identity = identity
            self._branches = Branches(self._stated)
            self._feed = None

    def _joint_space(self, study: Study) -> dict[str, BaseDistribution]:
        self._follow(study)
        return dict(self._branches.read(all_trials(study)).distributions)

    def _feed_for(self, study: Study, space: dict[str, BaseDistribution]) -> TrialFeed:
        self._follow(study)
        if (joint := self._branches.joint).distributions != space:  # another thread has moved on
            joint = Branches(space).read(all_trials(study))
        if self._feed is None or self._feed.joint != joint:
            self._feed = TrialFeed(joint, self._warn, self._keywords)
        return self._feed

    def _draw(self, study: Study, trial: FrozenTrial, name: str, own: BaseDistribution) -> Any:
        # Seeded by the trial's number, so that processes with one seed draw different values.
        key = (trial.number, *name.encode())
        state = np.random.SeedSequence(self._keywords["seed"], spawn_key=key).generate_state(1)
        sampler = self._independent or RandomSampler(seed=int(state[0]))
        return sampler.sample_independent(study, trial, name, own)

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, QHSRIWarning, stacklevel=2)
