"""Responses with the means, variances and correlations of a model at given coefficients.

They come from a Gaussian copula: row j is ``inv(F_j)(Phi(z_j))``, with F_j its margin and z normal.
The correlations of z are chosen so that the responses get the model's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.fitted import mean_rows, scale_rows
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._errors import Caveat, DataError, NotApplicableError, check_count, show
from gee3._fitted.fitted import Fitted
from gee3._planning.copula.blocks import latent_blocks
from gee3._planning.copula.latent import LatentCorrelation
from gee3._planning.copula.listed import NOTABLE_MISS, Miss
from gee3._planning.copula.margins import CountMargins, Gamma, Margins, Normal, Proportions, chunks
from gee3._progress import progress
from gee3._types import FloatArray

# Sampling error alone puts an estimated scale this far below the least that a count can have.
_NEAR_ENOUGH = 0.9
_COUNT_FAMILIES = (families.Poisson, families.NegativeBinomial)
# A risk nearer to 0 or 1 than this has lost its variance to rounding.
_CERTAIN = 1e-11
# The most values that `simulate` returns. They take 8 bytes each.
_MOST_VALUES = 500_000_000


def generator_of(rng: Any) -> np.random.Generator:
    """A stream of its own, which is seeded from `rng`.

    If the user made a covariate with the same seed, the plain stream would repeat it as the noise.
    """
    return np.random.default_rng(np.random.default_rng(rng).integers(1 << 62, size=2))


def row_moments(problem: Problem, state: State) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of each row."""

    def moments(batch: Batch) -> FloatArray:
        mu = batch.settings.response.mean(batch.mean.value(state.mean))[0]
        sd = mean_rows(batch, state.mean).sd * scale_rows(batch, state).root
        return np.column_stack(np.broadcast_arrays(mu, sd * sd, batch.endog)[:2])

    # Rounding error depends on a row's place in its batch. Dropping the last bits keeps equal rows
    # equal, so that they share a margin.
    fraction, exponent = np.frexp(problem.per_row(moments).T)
    mean, variance = np.ldexp(np.round(fraction * 2.0**44), exponent - 44)
    return mean, variance


def _are_whole(values: FloatArray) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-6)


def _proportions(
    design: Design, mean: FloatArray, variance: FloatArray, seen: FloatArray
) -> tuple[Margins, FloatArray]:
    trials = design.weights.precision
    trials = np.ones(len(mean)) if trials is None else trials
    if not _are_whole(trials):
        raise NotApplicableError(
            "A binomial response cannot be simulated with var_weights that are not whole "
            "numbers, since they stand for its numbers of trials."
        )
    if trials.max() == 1 and not _are_whole(seen):
        raise NotApplicableError(
            "Proportions cannot be simulated without their numbers of trials. In gee3.gee, write "
            "the response as 'successes + failures', or give the trials as var_weights."
        )
    trials = trials.round().astype(np.intp)
    given, mean = mean, mean.clip(_CERTAIN, 1 - _CERTAIN)
    inflation = np.where(mean == given, variance * trials / (mean * (1 - mean)), 1.0)
    drawn = inflation.clip(1.0, np.maximum(trials * (1 - 1e-4), 1.0))
    return Proportions(mean, trials, drawn), drawn / inflation


def _counts(
    design: Design, mean: FloatArray, variance: FloatArray, seen: FloatArray
) -> tuple[Margins, FloatArray]:
    # Under var_weights, a response that is not whole is a rate: a count over its weight.
    divisor = design.weights.precision
    is_rate = divisor is not None and not _are_whole(seen)
    divisor = divisor if is_rate else np.ones(1)
    assert divisor is not None
    mean, variance = mean * divisor, variance * divisor**2
    return CountMargins(mean, variance, divisor), np.maximum(mean / variance, 1.0)


def choose_margins(
    design: Design, mean: FloatArray, variance: FloatArray, seen: FloatArray
) -> tuple[Margins, FloatArray]:
    """The margins, and each row's drawn variance over the one that was asked for."""
    family = design.settings.response.family
    if isinstance(family, families.Gaussian):
        return Normal(mean, variance), np.ones(len(mean))
    if isinstance(family, families.Gamma):
        return Gamma(mean, variance), np.ones(len(mean))
    if isinstance(family, families.Binomial):
        return _proportions(design, mean, variance, seen)
    if isinstance(family, _COUNT_FAMILIES):
        return _counts(design, mean, variance, seen)
    raise NotApplicableError(
        f"The {type(family).__name__} family cannot be simulated. The Gaussian, Binomial, "
        "Poisson, NegativeBinomial and Gamma families can, with any varfunc."
    )


class Simulator:
    """Draws the responses of a model.

    seen : the observed responses, which tell counts from rates. A plan has none.
    variance_ratio : each row's drawn variance over the model's.
    is_binary : which rows have one trial, and so no freedom in their variance.
    miss : the largest error in a correlation.
    """

    def __init__(self, problem: Problem, state: State, seen: FloatArray | None = None) -> None:
        self.design, self.seen = problem.design, np.zeros(1) if seen is None else seen
        self.mean, self.variance = row_moments(problem, state)
        margins, self.variance_ratio = choose_margins(
            self.design, self.mean, self.variance, self.seen
        )
        self.margins, self.is_binary = margins, np.zeros(len(self.mean), dtype=bool)
        if isinstance(margins, Proportions):
            self.is_binary = margins.width[margins.code] == 1
        self.blocks = []
        if problem.design.correlation or state.cov_struct is not None:
            self.blocks = latent_blocks(LatentCorrelation(margins), problem, state, self.mean)
        self.miss = max((block.miss for block in self.blocks), default=Miss())

    def draws(self, count: int, rng: np.random.Generator, label: str = "") -> Iterator[FloatArray]:
        """`count` draws, a few at a time: each part is (draws, rows). A `label` gives a bar."""
        n_rows, parts = len(self.mean), list(chunks(count, len(self.mean)))
        for part in progress(parts, label) if label and len(parts) > 1 else parts:
            z = rng.standard_normal((part.stop - part.start, n_rows))
            for block in self.blocks:
                z[:, block.rows] = block.correlate(z.take(block.rows, axis=1))
            yield self.margins.responses(z)

    def variance_caveats(self) -> list[Caveat]:
        """Where the draws cannot have the model's variance.

        A binary row's mean decides its variance, so its scale is ignored without a warning, unless
        a `varfunc` asked for another variance.
        """
        response = self.design.settings.response
        ignored = self.is_binary & (response.variance is response.family.variance)
        ratio = np.where(ignored, 1.0, self.variance_ratio)
        is_off = np.minimum(ratio, 1 / ratio) < _NEAR_ENOUGH
        if not is_off.any():
            return []
        worst = ratio[np.abs(np.log(ratio)).argmax()]
        rule = (
            "Counts are drawn with at least the Poisson's variance"
            if isinstance(self.margins, CountMargins)
            else "Successes are drawn with at least the binomial's variance, and at most that of "
            "trials that all agree"
        )
        return [
            Caveat(
                f"{rule}, so {is_off.sum():,} of {len(ratio):,} rows miss the model's variance. "
                f"The furthest has {worst:.3g} times as much."
            )
        ]

    def correlation_caveats(self) -> list[Caveat]:
        miss, layout = self.miss, self.design.layout
        if miss.size <= NOTABLE_MISS:
            return []
        cluster = layout.clusters.owners()[(layout.rows() == miss.row).argmax()]
        cause = (
            "could not all be drawn together"
            if isinstance(self.margins, Normal)
            else "could not all be reached with these means and variances"
        )
        if abs(miss.wanted) > 1:
            return [
                Caveat(
                    "The model's correlations could not all be drawn: that of two rows of cluster "
                    f"{show(self.design.labels[cluster])} is itself {miss.wanted:.3f}, beyond "
                    f"{np.sign(miss.wanted):.0f}, so no data can have it. They are drawn with "
                    f"{miss.reached:.3f}. The means are not affected."
                )
            ]
        return [
            Caveat(
                f"The model's correlations {cause}. The largest miss is {miss.size:.3f}: two rows "
                f"of cluster {show(self.design.labels[cluster])} are drawn with "
                f"{miss.reached:.3f} for {miss.wanted:.3f}. The means are not affected."
            )
        ]

    def response_caveats(self) -> list[Caveat]:
        if isinstance(self.margins, CountMargins) and not _are_whole(
            self.seen * self.margins.divisor
        ):
            return [Caveat("The response is not a count, but is simulated as one.")]
        return []

    def caveats(self) -> list[Caveat]:
        """Where the draws depart from the model."""
        return self.response_caveats() + self.variance_caveats() + self.correlation_caveats()


def simulator_of(fitted: Fitted) -> Simulator:
    """Raises a NotApplicableError with the reason, for a fit that cannot be simulated."""
    model = fitted.model
    model.require("simulate")
    if model.frequencies is not None:
        raise NotApplicableError(
            "A fit to counts cannot be simulated: the copies of a row would get different "
            "responses, and it has one entry for them all. Fit the expanded rows instead."
        )
    endog, observed = model.design.endog, model.observed
    seen = endog if observed is None else np.where(observed, endog, 0.0)
    return Simulator(fitted.problem, fitted.fit.state, seen)


def simulate(fitted: Fitted, size: int | None, rng: Any) -> pd.Series | pd.DataFrame:
    if size is not None:
        check_count("size", size)
    index, count = fitted.model.index, int(size or 1)
    if count > 1 and count * len(index) > _MOST_VALUES:
        raise DataError(
            f"{count:,} draws of {len(index):,} rows are more than the limit of {_MOST_VALUES:,} "
            f"values. Draw at most {max(_MOST_VALUES // len(index), 1):,} at a time."
        )
    generator, simulator = generator_of(rng), simulator_of(fitted)
    for caveat in simulator.caveats():
        caveat.warn()
    values, done = np.empty((count, len(index))), 0
    for part in simulator.draws(count, generator, "Draws"):
        values[done : (done := done + len(part))] = part
    if size is None:
        return pd.Series(values[0], index, name=fitted.specification.endog_name)
    return pd.DataFrame(values.T, index, copy=False)
