"""Ax's adapter over our models: it serves predictions, best points and analyses."""

from collections.abc import Sequence
from typing import Any

import torch
from ax.adapter.adapter_utils import array_to_observation_data
from ax.adapter.base import clamp_observation_features
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.logit import Logit
from ax.adapter.transforms.map_key_to_float import MapKeyToFloat
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.data_utils import ExperimentData
from ax.core.experiment import Experiment
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.types import TModelPredictArm, TParameterization
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from torch import Tensor

from botorch_qhsri._problem.space.rows import first_copies, same_design_tolerance
from botorch_qhsri.ax._surrogate import LazySurrogate

# Left out of Ax's usual list: OneHot, as the search and the models take categories as they are;
# Winsorize, which flattens all but the optimum once large batches gather there; and BilogY and
# StandardizeY, as the models standardise and outcome constraints then stay linear.
_TRANSFORMS = (MapKeyToFloat, RemoveFixed, ChoiceToNumericChoice, Log, Logit, Derelativize)


class PortfolioAdapter(TorchAdapter):
    """Converts between arms and designs, which are rows with one column per `parameters`."""

    def __init__(
        self,
        experiment: Experiment,
        data: Data,
        surrogate: LazySurrogate,
        device: torch.device | None,
    ) -> None:
        self.surrogate = surrogate
        super().__init__(
            experiment=experiment,
            data=data,
            generator=BoTorchGenerator(surrogate=surrogate),
            transforms=_TRANSFORMS,
            transform_configs={"Derelativize": {"use_raw_status_quo": True}},
            torch_device=device,
        )

    def to_designs(self, features: Sequence[ObservationFeatures]) -> Tensor:
        """The designs (`n x d`) of points in the user's parameters."""
        copies = [
            ObservationFeatures(dict(point.parameters), metadata=dict(point.metadata or {}))
            for point in features
        ]
        for transform in self.transforms.values():
            copies = transform.transform_observation_features(copies)
        rows = [[point.parameters[name] for name in self.parameters] for point in copies]
        designs = torch.tensor(rows, dtype=torch.float64, device=self.device or "cpu")
        return designs.reshape(-1, len(self.parameters))

    def to_features(self, X: Tensor, fixed: TParameterization) -> list[ObservationFeatures]:
        """The points of designs `X` (`n x d`), with `fixed` values exactly as given."""
        features = [
            ObservationFeatures(dict(zip(self.parameters, row, strict=True))) for row in X.tolist()
        ]
        for name, transform in reversed(list(self.transforms.items())):
            if name == "Cast":
                for point in features:
                    point.parameters.update(fixed)
            features = transform.untransform_observation_features(features)
        return clamp_observation_features(features, self._search_space)

    def arms_in_space(self) -> list[Arm]:
        """The experiment's arms that the current search space holds."""
        arms = self._experiment.arms_by_signature.values()
        return [arm for arm in arms if self._search_space.check_membership(arm.parameters)]

    def match(self, X: Tensor, known: Tensor) -> list[int | None]:
        """For each row of `X`, its row in `known` up to rounding, as after a logarithm."""
        tolerance = same_design_tolerance(self.surrogate.ranges)
        first = first_copies(torch.cat([known, X]), tolerance)[len(known) :]
        return [index if index < len(known) else None for index in first.tolist()]

    def model_best_point(
        self, *args: Any, **kwargs: Any
    ) -> tuple[Arm, TModelPredictArm | None] | None:
        # Ax looks this arm up among the trials, and a log-scale value comes back rounded.
        best = super().model_best_point(*args, **kwargs)
        if best is None or best[0].has_name:
            return best
        arms = [best[0], *self.arms_in_space()]
        designs = self.to_designs([ObservationFeatures(arm.parameters) for arm in arms])
        (index,) = self.match(designs[:1], designs[1:])
        return best if index is None else (arms[1 + index].clone(), best[1])

    def cross_validate(
        self,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        # `get_best_parameterization` leaves out each arm in turn. One table answers all of those.
        X = self.to_designs(cv_test_points)
        assert self._last_experiment_data is not None
        rows = len(cv_training_data.observation_data) + len(X)
        if (X[0] != X).any() or rows != len(self._last_experiment_data.observation_data):
            return super().cross_validate(
                cv_training_data, cv_test_points, use_posterior_predictive
            )
        mean, covariance = self.surrogate.predict_left_out(X, use_posterior_predictive)
        return array_to_observation_data(mean.numpy(), covariance.numpy(), self.outcomes)
