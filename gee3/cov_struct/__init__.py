"""Named working correlations. They are immutable, so one can serve many models.

Lags are real differences of ``time``, which defaults to the position in the cluster.
"""

from gee3.cov_struct._structures import (
    Autoregressive,
    Exchangeable,
    Fixed,
    Independence,
    Nested,
    NonStationary,
    Stationary,
    Unstructured,
)

__all__ = [
    "Autoregressive",
    "Exchangeable",
    "Fixed",
    "Independence",
    "Nested",
    "NonStationary",
    "Stationary",
    "Unstructured",
]

for _name in __all__:  # saved fits then refer to the public names
    globals()[_name].__module__ = __name__
