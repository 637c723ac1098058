"""What to write in place of the keywords of `optimize_acqf` and its relatives."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_UNNEEDED = (
    *("batch_initial_conditions", "gen_candidates", "ic_generator", "max_batch_size"),
    *("retry_on_optimization_warning", "return_acq_values", "return_best_only"),
    *("return_full_tree", "timeout_sec", "acq_function_sequence"),
)
_ADVICE = {
    "acq_function": "Pass the model in place of acq_function.",
    "num_restarts": "Drop num_restarts, or write options=QHSRIOptions(population={value!r}).",
    "raw_samples": "Drop raw_samples, or write options=QHSRIOptions(raw_samples={value!r}).",
    "sequential": "Drop sequential: a batch always allows for its earlier rows.",
    "unique": "Drop unique: designs are distinct unless you write replicate=True.",
    "fixed_features_list": "Write cat_dims={{column: values}} in place of fixed_features_list.",
    **{name: f"Drop {name}." for name in _UNNEEDED},
}


def explaining_leftovers(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, which answers BoTorch's keywords with a TypeError that has the remedy."""

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        if advice := [_ADVICE[k].format(value=v) for k, v in keywords.items() if k in _ADVICE]:
            opening = f"{function.__name__} optimises no acquisition function."
            raise TypeError(" ".join([opening, *advice]))
        return function(*arguments, **keywords)

    return checked
