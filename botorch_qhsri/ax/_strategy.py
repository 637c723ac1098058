"""The ready-made strategy: Sobol, then qHSRI."""

import torch
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_qhsri._checks import as_count
from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri.ax._node import QHSRINode
from botorch_qhsri.ax._sobol import SobolNode


def qhsri_strategy(
    replicate: bool = False,
    initialization_budget: int | None = None,
    *,
    min_observed_initialization_trials: int | None = None,
    max_replicates: int | None = None,
    warp: str | bool = "auto",
    options: QHSRIOptions | None = None,
    torch_device: torch.device | str | None = None,
    seed: int | None = None,
) -> GenerationStrategy:
    """An Ax generation strategy that starts with Sobol points and goes on with qHSRI.

    Args:
        replicate: False proposes only new arms. True, for noisy metrics, may propose an arm
            many times: each replicate is a trial of its own on the shared arm.
        initialization_budget: The number of Sobol trials, attached trials included. A larger
            request is cut to it, as in Ax. 0 skips the step, for experiments that come with
            data. None fills every request with Sobol trials until the first batch has
            results, as in `Optimizer`. Either way, Sobol goes on while all results are equal.
        min_observed_initialization_trials: The finished trials that qHSRI waits for. The
            default is half the budget, or at least 5 without a budget.
        max_replicates: The most unfinished runs that one arm may have.
        warp: "auto" or False, as in `fit_gp`. Predictions stay in the metrics' own units.
        options: Settings of the portfolio search.
        torch_device: Where the model and the search run. The default is the CPU.
        seed: Makes both steps repeatable. None follows `Client(random_seed=...)`, or else
            `torch.manual_seed`.

    Returns:
        A strategy for `Client.set_generation_strategy`, with nodes "Sobol" and "qHSRI".

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization(objective="-loss")
        >>> client.set_generation_strategy(qhsri_strategy(initialization_budget=6))
        >>> for index, point in client.get_next_trials(6).items():
        ...     _ = client.complete_trial(index, {"loss": (point["x"] - 0.3) ** 2})
        >>> len(client.get_next_trials(100))
        100
    """
    node = QHSRINode(
        replicate=replicate,
        max_replicates=max_replicates,
        warp=warp,
        options=options,
        torch_device=torch_device,
        seed=seed,
    )
    budget, observed = initialization_budget, min_observed_initialization_trials
    if budget is not None:
        budget = as_count("initialization_budget", budget, minimum=0)
    if observed is not None:
        observed = as_count("min_observed_initialization_trials", observed)
        if budget is not None and observed > budget:
            raise ValueError(
                f"min_observed_initialization_trials={observed} can never be reached with "
                f"initialization_budget={budget}."
            )
    if budget == 0:
        return GenerationStrategy(nodes=[node])
    sobol = SobolNode(next_node=node.name, budget=budget, min_observed=observed, seed=node.seed)
    return GenerationStrategy(nodes=[sobol, node])
