"""Sums over all pairs of AR(1) series, from recurrences along the rows.

A pair's correlation is the product of the links between its rows. So a sum over the pairs that
span a link is what reaches the link from the left, times what reaches it from the right.
"""

import numpy as np

from gee3._engine.algebra.banded import Recurrence
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.series.pairs import BandPairs
from gee3._engine.equations.state import State
from gee3._engine.equations.weights import weighted
from gee3._types import FloatArray

Sides = tuple[FloatArray | None, FloatArray | None]


def _preceding(values: FloatArray) -> FloatArray:
    return np.roll(values, 1, axis=-1)


class Chain:
    """`links` are 0 on a cluster's last row. `slopes` are their derivatives in one direction.

    `sides` are the weights of a pair's earlier and later row.
    """

    def __init__(self, links: FloatArray, slopes: FloatArray, sides: Sides = (None, None)) -> None:
        self.links, self.slopes, self.sides = links, slopes, sides
        self.recurrence = Recurrence(links)

    def squared(self) -> "Chain":
        """The chain of the squared correlations, with half its true slopes: rho times drho."""
        return Chain(self.links**2, self.links * self.slopes, self.sides)

    def times(self, values: FloatArray) -> FloatArray:
        """``values @ R``, without weights."""
        return self.recurrence.forward(values) + self.recurrence.backward(values) - values

    def reach(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weighted values that reach each link from the left, and from the right."""
        earlier, later = (weighted(values, side) for side in self.sides)
        return self.recurrence.forward(earlier), np.roll(self.recurrence.backward(later), -1)

    def partner_sums(self, values: FloatArray) -> FloatArray:
        """For each row j, the sum over its partners k of ``w_jk drho_jk values[k]``."""
        left, right = self.reach(values)
        as_first = self.recurrence.backward(self.slopes * right)
        as_second = self.recurrence.forward(_preceding(self.slopes * left))
        return weighted(as_first, self.sides[0]) + weighted(as_second, self.sides[1])

    def product_terms(self, values: FloatArray) -> FloatArray:
        """Each link's term of the sum of ``w_jk drho_jk values[j] values[k]``."""
        left, right = self.reach(values)
        return self.slopes * left * right

    def expected_terms(self) -> tuple[FloatArray, FloatArray]:
        """Each link's terms of the sums of ``w_jk drho_jk rho_jk`` and of ``w_jk drho_jk ** 2``."""
        squared = self.squared()
        left, right = squared.reach(np.ones(len(self.links)))
        own = squared.slopes * left
        # The square of a derivative has a term for each link, and two for each two links.
        earlier = squared.recurrence.forward(_preceding(own))
        return own * right, (self.slopes**2 * left + 2 * squared.slopes * earlier) * right


def chain_of(batch: Batch, state: State) -> tuple[Chain, FloatArray]:
    """The chain, with slopes in each cluster's predictor, and the design (q, clusters) of that."""
    pairs = batch.pairs
    assert isinstance(pairs, BandPairs)
    rho, jacobian = batch.association.correlations(batch, state)
    design = pairs.cells.design
    lengths = (design * design).sum(axis=0)
    slopes = (design * jacobian).sum(axis=0) / np.where(lengths > 0, lengths, 1.0)
    links, slopes = pairs.on_neighbours(rho), pairs.on_neighbours(slopes)
    return Chain(links, slopes, (pairs.earlier, pairs.later)), pairs.leading_cells().design
