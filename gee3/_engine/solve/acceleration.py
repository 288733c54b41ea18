"""Anderson's acceleration, for sweeps that crawl or cycle."""

import numpy as np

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
        if not np.isfinite(residuals).all():
            return None
        mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-8)[0]
        jump = -mix @ np.diff(images, axis=0)
        length, limit = np.linalg.norm(jump * metric), _REACH * np.linalg.norm(residuals[-1])
        return images[-1] + (jump if length <= limit else jump * (limit / length))
