"""The Gaussian equations beside the mean's: in the sandwich, and in small-sample inference."""

import numpy as np

from gee3._engine.algebra.shares import Column
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.long_series import SeriesCovarianceEquations
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.estimators.gaussian.block import GaussianBlock
from gee3._types import Equation, FloatArray


class GaussianStackedEquations(StackedEquations):
    """The mean's equation, and one block for the others. `free` has one of those at least."""

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.clusters, self.state, self.free = batch, batch.clusters, state, free
        self.slices = state.slices(free)
        self.size = self.slices[free[-1]].stop
        self.block = GaussianBlock(batch, state, free)
        self.later = slice(self.size - self.block.size, self.size)
        self.mean = StackedEquations(batch, state, ("mean",)) if "mean" in free else None
        self.terms = self.mean.terms if self.mean else {}
        self.resid = self.block.resid

    def _below_mean(self) -> FloatArray:
        """Times the mean's standardised Jacobian, the later rows of the mean's columns."""
        return self.block.by_resid * self._resid_slope("mean")

    def scores(self) -> FloatArray:
        later = self.block.scores().T
        return np.hstack([self.mean.scores(), later]) if self.mean else later

    def slope(self) -> FloatArray:
        slope = np.zeros((self.size, self.size))
        slope[self.later, self.later] = self.block.slope()
        if self.mean:
            at = self.slices["mean"]
            slope[at, at] = self.mean.slope()
            slope[self.later, at] = self._below_mean() @ self.terms["mean"].jacobian.T
        return slope

    def columns(self, observed: bool = False) -> list[Column]:
        """With `observed`, the scale's columns are made like the mean's, in all later rows."""
        block, slopes = self.block, self.block.cluster_slopes()
        if observed:
            by_scale = block.log_slopes * (self.resid / 2)
            slopes[:, :, block.scale] = self.clusters.cross(block.by_resid, by_scale)
        later = Column(self.later, self.later, slopes)
        if not self.mean:
            return [later]
        (own,) = self.mean.columns()
        left = np.concatenate([own.left, self._below_mean()])
        return [own._replace(rows=slice(0, self.size), left=left), later]


class GaussianCovarianceEquations(CovarianceEquations):
    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        block = GaussianBlock(self.batch, moved, self.free, self.resid)
        return block.by_resid, block.slope()


class GaussianSeriesCovarianceEquations(GaussianCovarianceEquations, SeriesCovarianceEquations):
    """The same for AR(1) whose pairs are not listed."""
