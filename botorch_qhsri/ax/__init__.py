"""qHSRI as a generation strategy for Ax.

Import this module before loading a saved `Client` that uses the strategy.
"""

from botorch_qhsri._extras import require

require("ax", extra="ax")

from botorch_qhsri.ax import _storage  # noqa: E402
from botorch_qhsri.ax._node import QHSRINode  # noqa: E402
from botorch_qhsri.ax._strategy import qhsri_strategy  # noqa: E402

__all__ = ["QHSRINode", "qhsri_strategy"]

_storage.register()
