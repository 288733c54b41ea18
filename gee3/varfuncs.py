"""Working variances for the scale and correlation equations.

``constant``, ``mu`` and ``mu_squared`` are statsmodels' own objects. ``normal_product`` is
``1 + rho**2``, the variance of a product of two standard normal variables with correlation rho.
"""

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike
from statsmodels.genmod.families.varfuncs import VarianceFunction as _VarianceFunction
from statsmodels.genmod.families.varfuncs import constant, mu, mu_squared

from gee3._types import FloatArray as _FloatArray

__all__ = ["constant", "mu", "mu_squared", "normal_product"]


class _NormalProduct(_VarianceFunction):
    """``1 + rho**2``: Luo and Pan's working variance for the correlation equation."""

    def __call__(self, rho: _ArrayLike) -> _FloatArray:
        return 1.0 + _np.square(rho)

    def deriv(self, rho: _ArrayLike) -> _FloatArray:
        return _np.multiply(rho, 2.0)

    def __reduce__(self) -> str:
        return "normal_product"


normal_product = _NormalProduct()
