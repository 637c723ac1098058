"""Stand-ins for the classes that pickles of release 8259783 name. Their content is rebuilt."""

import sys


class Space:
    """Takes any state."""


Levels = Linear = Nonlinear = Projection = Space
for _name in ("levels", "linear", "nonlinear", "projection", "space"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]
