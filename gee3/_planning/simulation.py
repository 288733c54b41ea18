"""Responses with the means, variances and correlations of a model at given coefficients."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_rows, scale_rows
from gee3._engine.problem import Problem
from gee3._errors import NotApplicableError, Note, check_count, show
from gee3._fitted.fitted import Fitted
from gee3._planning.copula.blocks import latent_blocks
from gee3._planning.copula.latent import Series
from gee3._planning.copula.listed import NOTABLE_MISS, Miss
from gee3._planning.copula.margins import Counts, Gamma, Margins, Normal, Proportions, chunks
from gee3._progress import progress
from gee3._types import FloatArray

# Sampling error alone puts an estimated scale this far below the least that a count can have.
NEAR_ENOUGH = 0.9
_COUNT_FAMILIES = (families.Poisson, families.NegativeBinomial)
# A risk nearer to 0 or 1 than this has lost its variance to rounding.
_CERTAIN = 1e-11


def generator_of(rng: Any) -> np.random.Generator:
    """A stream of its own: a covariate that was made with the same seed would be the noise."""
    return np.random.default_rng(np.random.default_rng(rng).integers(1 << 62, size=2))


def row_moments(problem: Problem, state: State) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of each row."""

    def share(batch: Batch) -> FloatArray:
        mu = batch.settings.response.mean(batch.mean.value(state.mean))[0]
        sd = mean_rows(batch, state.mean).sd * scale_rows(batch, state).root
        return np.column_stack(np.broadcast_arrays(mu, sd * sd, batch.endog)[:2])

    # Rows that are alike must stay so, whatever rounding their place in a batch brought.
    fraction, exponent = np.frexp(problem.per_row(share).T)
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
    # Under precision weights the response is a count, or else a count over its weight: a rate.
    divisor = design.weights.precision
    is_rate = divisor is not None and not _are_whole(seen)
    divisor = divisor if is_rate else np.ones(1)
    assert divisor is not None
    mean, variance = mean * divisor, variance * divisor**2
    return Counts(mean, variance, divisor), np.maximum(mean / variance, 1.0)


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


class Copula:
    """Draws y = inv(F)(Phi(z)) for given margins, with the correlations of a state."""

    def __init__(self, margins: Margins, problem: Problem, state: State, mean: FloatArray) -> None:
        self.margins, self.n_rows = margins, len(mean)
        is_correlated = problem.design.correlation or state.cov_struct is not None
        self.blocks = latent_blocks(Series(margins), problem, state, mean) if is_correlated else []
        self.miss = max((block.miss for block in self.blocks), default=Miss())

    def responses(self, noise: FloatArray) -> FloatArray:
        """From independent standard normal variables, (draws, rows), which it overwrites."""
        for block in self.blocks:
            noise[:, block.rows] = block.correlate(noise.take(block.rows, axis=1))
        return self.margins.responses(noise)

    def draws(self, count: int, rng: np.random.Generator, label: str = "") -> Iterator[FloatArray]:
        """`count` draws, a few at a time: each part is (draws, rows). A `label` gives a bar."""
        parts = list(chunks(count, self.n_rows))
        for part in progress(parts, label) if label and len(parts) > 1 else parts:
            yield self.responses(rng.standard_normal((part.stop - part.start, self.n_rows)))


class Simulator(Copula):
    """The copula of a model's family. `seen` has the responses that were observed.

    excess : each row's drawn variance over the model's.
    is_binary : which rows have one trial, and so no freedom in their variance.
    """

    def __init__(self, problem: Problem, state: State, seen: FloatArray) -> None:
        self.design, self.seen = problem.design, seen
        self.mean, self.variance = row_moments(problem, state)
        margins, self.excess = choose_margins(self.design, self.mean, self.variance, seen)
        self.is_binary = np.zeros(len(self.mean), dtype=bool)
        if isinstance(margins, Proportions):
            self.is_binary = margins.width[margins.kind] == 1
        super().__init__(margins, problem, state, self.mean)

    def variance_notes(self) -> list[Note]:
        """A binary row ignores the scale without a word, unless a varfunc asked for more."""
        response = self.design.settings.response
        ignored = self.is_binary & (response.variance is response.family.variance)
        excess = np.where(ignored, 1.0, self.excess)
        is_off = np.minimum(excess, 1 / excess) < NEAR_ENOUGH
        if not is_off.any():
            return []
        worst = excess[np.abs(np.log(excess)).argmax()]
        rule = (
            "Counts are drawn with at least the Poisson's variance"
            if isinstance(self.margins, Counts)
            else "Successes are drawn with at least the binomial's variance, and at most that of "
            "trials that all agree"
        )
        return [
            Note(
                f"{rule}, so {is_off.sum():,} of {len(excess):,} rows miss the model's variance. "
                f"The furthest has {worst:.3g} times as much."
            )
        ]

    def correlation_notes(self) -> list[Note]:
        miss, layout = self.miss, self.design.layout
        if miss.size <= NOTABLE_MISS:
            return []
        cluster = layout.clusters.owners()[(layout.rows() == miss.row).argmax()]
        cause = (
            "could not all be drawn together"
            if isinstance(self.margins, Normal)
            else "could not all be reached with these means and variances"
        )
        return [
            Note(
                f"The model's correlations {cause}. The largest miss is {miss.size:.3f}: two rows "
                f"of cluster {show(self.design.labels[cluster])} are drawn with "
                f"{miss.reached:.3f} for {miss.wanted:.3f}. The means are not affected."
            )
        ]

    def response_notes(self) -> list[Note]:
        if isinstance(self.margins, Counts) and not _are_whole(self.seen * self.margins.divisor):
            return [Note("The response is not a count, but is simulated as one.")]
        return []

    def notes(self) -> list[Note]:
        """Where the draws depart from the model."""
        return self.response_notes() + self.variance_notes() + self.correlation_notes()


def simulator_of(fitted: Fitted) -> Simulator:
    """Raises a NotApplicableError with the reason, for a fit that cannot be simulated."""
    model = fitted.model
    model.require("simulate")
    endog, observed = model.design.endog, model.observed
    seen = endog if observed is None else np.where(observed, endog, 0.0)
    return Simulator(fitted.problem, fitted.fit.state, seen)


def simulate(fitted: Fitted, size: int | None, rng: Any) -> pd.Series | pd.DataFrame:
    if size is not None:
        check_count("size", size)
    generator, simulator = generator_of(rng), simulator_of(fitted)
    for note in simulator.notes():
        note.warn()
    index, values = fitted.model.index, np.vstack([*simulator.draws(size or 1, generator, "Draws")])
    if size is None:
        return pd.Series(values[0], index, name=fitted.outline.endog_name)
    return pd.DataFrame(values.T, index, copy=False)
