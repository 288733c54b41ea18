"""Whole numbers of clusters for the types of a template.

The power formula takes each type's fraction of the clusters as exact. A protocol needs whole
numbers, and the clusters that are left over must not all fall to one arm.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np

from gee3._planning.copula.margins import distinct
from gee3._planning.template import Template, times_correlation
from gee3._types import BoolArray, Equation, FloatArray, IntArray


def _smallest_set(fractions: FloatArray) -> IntArray | None:
    """The smallest whole numbers in these proportions, or None if their sum would be large."""
    most = max(20, 5 * len(fractions))
    size = lcm(*(Fraction(part).limit_denominator(most).denominator for part in set(fractions)))
    if size > most:
        return None
    counts = fractions * size
    is_whole = np.allclose(counts, counts.round(), rtol=1e-3, atol=0)
    return counts.round().astype(np.intp) if is_whole else None


def _largest_remainders(fractions: FloatArray, total: int) -> IntArray:
    """Round down, and give what is left over to those that lost the most by it."""
    exact = fractions * total
    counts = np.floor(exact + 1e-9).astype(np.intp)
    order = np.argsort((counts - exact).round(9), kind="stable")
    counts[order[: total - counts.sum()]] += 1
    return counts


def _codes(features: FloatArray) -> IntArray:
    """One code for the types that agree on all the (features, types), but for rounding."""
    units = np.abs(features).max(axis=1, keepdims=True)
    scaled = features / np.where(units > 0, units, 1.0)
    return distinct(np.zeros(features.shape[1]), *(scaled.round(9) + 0.0))[0]


def _columns(template: Template, equation: Equation) -> FloatArray:
    """(columns, rows): the design of the mean or the scale, cluster by cluster."""
    design = template.design
    return design.layout.sort(getattr(design, equation).jacobian(template.params[equation]))


def _is_cluster_level(template: Template, columns: FloatArray) -> BoolArray:
    clusters = template.design.layout.clusters
    return (columns == clusters.spread(columns[:, clusters.starts])).all(axis=1)


def _arm_features(template: Template, equation: Equation, tested: BoolArray) -> FloatArray:
    """(features, types): what tells apart the clusters that a hypothesis compares."""
    clusters = template.design.layout.clusters
    if equation == "corr":  # the average correlation of a cluster's pairs
        sums = template.problem.per_cluster(
            lambda batch: batch.clusters.sum(
                times_correlation(batch, template.state, np.ones((1, len(batch.endog))))[0] - 1
            )
        )
        return sums[None] / np.maximum(clusters.pair_counts, 1)
    terms, columns = template.prepared.specification.terms[equation], _columns(template, equation)
    factors = {factor for term in terms if tested[term.places].any() for factor in term.factors}
    related = columns[[k for term in terms if set(term.factors) <= factors for k in term.places]]
    # In a parallel trial the arms are the values of the tested covariates of whole clusters.
    features = related[_is_cluster_level(template, related)][:, clusters.starts]
    if _codes(features).any() or not factors:
        return features
    # In a stepped wedge or a crossover they are the sequences, which differ in how the tested
    # columns go with the others.
    products = clusters.cross(columns[tested], columns).reshape(clusters.n, -1)
    return products.T / clusters.sizes


@dataclass(frozen=True, eq=False)
class Allocator:
    """Divides clusters among the types of a template.

    arms : each type's arm or sequence. If the hypothesis compares no clusters with each other,
        `compares_arms` is false, and types with the same covariates count as an arm.
    order : the types, sorted by their clusters' covariates and then by their size.
    """

    fractions: FloatArray
    arms: IntArray
    compares_arms: bool
    order: IntArray

    @classmethod
    def of(cls, template: Template, tested: dict[Equation, BoolArray]) -> "Allocator":
        """`tested` marks the coefficients that the hypothesis involves."""
        features = [_arm_features(template, *item) for item in tested.items() if item[1].any()]
        clusters, columns = template.design.layout.clusters, _columns(template, "mean")
        covariates = columns[_is_cluster_level(template, columns)][:, clusters.starts]
        order, arms = np.lexsort((clusters.sizes, *covariates)), _codes(np.vstack(features))
        compares = bool(arms.any())
        return cls(template.fractions, arms if compares else _codes(covariates), compares, order)

    @property
    def arm_fractions(self) -> FloatArray:
        return np.bincount(self.arms, self.fractions)

    def step(self) -> int:
        """The size of a whole set of the types, or else of the arms, or else 1."""
        for fractions in self.fractions, self.arm_fractions:
            if (counts := _smallest_set(fractions)) is not None:
                return int(counts.sum())
        return 1

    def counts(self, n_clusters: int) -> IntArray:
        """The clusters of each type. The arms get their totals first.

        Within an arm the running total of the sorted types is rounded, as in systematic sampling.
        That spreads the left-over clusters evenly over sizes and strata, and alike in all arms.
        """
        fractions = self.arm_fractions
        totals = _largest_remainders(fractions, n_clusters)
        factors = totals / np.where(fractions > 0, fractions, 1.0)
        order = self.order[self.arms[self.order].argsort(kind="stable")]
        running = (self.fractions * factors[self.arms])[order].cumsum()
        counts = np.empty(len(order), dtype=np.intp)
        counts[order] = np.diff(np.floor(running + 0.5 + 1e-9), prepend=0)
        return counts

    def keeps_arms(self, counts: IntArray) -> bool:
        """False if the compared arms miss their fractions, which a nearby total would give."""
        whole = _smallest_set(self.arm_fractions) if self.compares_arms else None
        return whole is None or not counts.sum() % whole.sum()
