"""Anderson's acceleration, for sweeps that crawl or cycle."""

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import all_finite
from gee3._types import FloatArray

_MEMORY = 4
# An extrapolation may go this many times as far as the plain sweep.
_REACH = 30.0


class Accelerator:
    """Proposes the next point of a fixed-point iteration from its last few sweeps."""

    def __init__(self) -> None:
        self.points: list[FloatArray] = []
        self.images: list[FloatArray] = []

    def record(self, point: FloatArray, image: FloatArray) -> None:
        self.points = [*self.points[-_MEMORY:], point]
        self.images = [*self.images[-_MEMORY:], image]

    def forget(self) -> None:
        self.points, self.images = [], []

    def propose(self, metric: FloatArray) -> FloatArray | None:
        """The mix of recent images whose residuals best cancel; `metric` frees them of units."""
        if len(self.points) < 2:
            return None
        depth = min(len(metric) + 1, len(self.points))
        images = np.array(self.images[-depth:])
        residuals = (images - self.points[-depth:]) * metric
        if not all_finite(residuals):
            return None
        last = residuals[-1]
        # As np.linalg.lstsq, whose checks would cost more than a small sweep saves.
        mix = lapack.dgelss((residuals[1:] - residuals[:-1]).T, last, cond=1e-8)[1][: depth - 1]
        jump = mix @ (images[:-1] - images[1:])
        length, limit = float(np.square(jump) @ np.square(metric)), _REACH**2 * float(last @ last)
        return images[-1] + (jump if length <= limit else jump * (limit / length) ** 0.5)
