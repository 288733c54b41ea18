"""Link functions that statsmodels lacks."""

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike
from statsmodels.genmod.families.links import Link as _Link

from gee3._types import FloatArray as _FloatArray

__all__ = ["FisherZ"]


class FisherZ(_Link):
    """Fisher's z for correlations, ``log((1 + rho) / (1 - rho))``.

    It keeps every fitted correlation between -1 and 1. As in geepack there is no factor 1/2.
    Its name in ``corr_link`` is ``"fisherz"``.

    Examples
    --------
    >>> round(float(FisherZ().inverse(1.0)), 4)
    0.4621
    """

    def __call__(self, p: _ArrayLike) -> _FloatArray:
        """The link at the correlation `p`."""
        return 2 * _np.arctanh(p)

    def inverse(self, z: _ArrayLike) -> _FloatArray:
        """The correlation at the linear predictor `z`."""
        return _np.tanh(_np.multiply(z, 0.5))

    def deriv(self, p: _ArrayLike) -> _FloatArray:
        """The first derivative of the link."""
        return 2 / (1 - _np.square(p))

    def deriv2(self, p: _ArrayLike) -> _FloatArray:
        """The second derivative of the link."""
        return _np.multiply(p, self.deriv(p) ** 2)

    def inverse_deriv(self, z: _ArrayLike) -> _FloatArray:
        """The first derivative of the inverse link."""
        return (1 - self.inverse(z) ** 2) / 2

    def inverse_deriv2(self, z: _ArrayLike) -> _FloatArray:
        """The second derivative of the inverse link."""
        return -self.inverse(z) * self.inverse_deriv(z)
