"""Known errors, and runs that have only some of their outputs, as a surrogate's data."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._loop.surrogate import Surrogate


def with_all_runs(surrogate: Surrogate, state: Snapshot, signs: Tensor) -> Surrogate:
    """`surrogate`, whose one table has the whole runs, with the `Yvar` and `partial` of `state`.

    With partial runs each output gets a table of its own, so that no region has one without data.
    """
    if state.Yvar is None and state.partial is None:
        return surrogate
    ((key, table),) = surrogate.tables.items()
    parts = [state.X, state.Y, state.Y * np.nan if state.Yvar is None else state.Yvar]
    if state.partial is not None:
        parts = [np.concatenate(pair) for pair in zip(parts, state.partial, strict=True)]
    X, Y, Yvar = map(table.X.new_tensor, parts)
    table = replace(table, X=X, Y=Y * signs, Yvar=None if Yvar.isnan().all() else Yvar)
    if state.partial is None:
        return replace(surrogate, tables={key: table})
    tables = [table.columns([j]).rows(Y[:, j].isfinite()) for j in range(Y.shape[1])]
    return replace(surrogate, tables=dict(enumerate(tables)))
