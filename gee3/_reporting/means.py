"""Estimated marginal means, and the table that can contrast them."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gee3._engine.responses.response import inverse_link
from gee3._errors import DataError, check_choice, show, show_some
from gee3._fitted.bands import through_link
from gee3._fitted.fitted import Fitted
from gee3._fitted.wording import mean_name
from gee3._inference.estimates import Estimates
from gee3._inference.intervals import check_alpha, confidence
from gee3._inference.multiplicity import Adjustment, adjusted
from gee3._reporting.contrasts import Method, contrast_matrix, interaction_matrix
from gee3._reporting.grid import Weighting, levels_of, reference_grid, reference_level
from gee3._reporting.means_plot import MeansPlot
from gee3._reporting.tidy import ratio_name
from gee3._types import FloatArray, as_list


class _Source(NamedTuple):
    """The means on the link's scale, and the rows of the design that they stand for.

    references : the level that a formula compares a factor's others with, unless it is the first.
    """

    cells: pd.DataFrame
    linear: FloatArray
    design: FloatArray
    estimates: Estimates
    link: Any
    ratio: str | None
    alpha: float
    references: Mapping[str, Any] = {}
    label: str = "Mean"


class AnnotatedFrame(pd.DataFrame):
    """A data frame that shows a note below itself. Whatever is derived from it is plain."""

    _metadata: ClassVar[list[str]] = ["note"]
    note = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.note}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        # The classes keep Jupyter from reading a level's dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return table and f"{opening}{table}<p>{html.escape(self.note)}</p></div>"


class MarginalMeans(AnnotatedFrame):
    """A data frame of marginal means, with a row for each combination of levels.

    ``estimate``, ``std_error``, ``conf_low`` and ``conf_high`` are on the response's scale.
    ``linear``, ``linear_std_error``, ``linear_low`` and ``linear_high`` are on the link's.
    `note` says where the other columns were set.
    """

    _metadata: ClassVar[list[str]] = ["note", "_source"]
    _source: _Source

    @property
    def plot(self) -> MeansPlot:
        """``plot()`` draws the means with their intervals, and returns the figure.

        The first factor is on the axis, and the others have colours. With any argument but
        ``ax``, and as ``plot.bar()`` and the like, it is pandas' plot.
        """
        return MeansPlot(self, self._source.label, self.note)

    def contrasts(
        self,
        method: Method = "pairwise",
        *,
        by: str | Sequence[str] | None = None,
        adjust: Adjustment | None = None,
        which: Literal["linear", "mean"] = "linear",
        exponentiate: bool = False,
        alpha: float | None = None,
        interaction: bool = False,
    ) -> pd.DataFrame:
        """Compare the means.

        Parameters
        ----------
        method : {"pairwise", "reference", "consecutive"} or dict
            Each mean less every later one; each less the one at the formula's reference level;
            or each less the one before it. A dict maps names to lists with a coefficient
            for each mean.
        by : str or list of str, optional
            Compare within each level of these factors. Each level is a family of its own.
        adjust : {"tukey", "sidak", "bonferroni", "holm", "none"}, optional
            Adjusts p-values and intervals. The default is Tukey's for all pairs, and Sidak's
            otherwise. Holm's method has Bonferroni's intervals.
        which : {"linear", "mean"}
            Take differences on the link's scale, or on the response's by the delta method.
        exponentiate : bool
            Turn differences on the link's scale into odds, risk or rate ratios. ``std_error``
            and ``statistic`` stay those of the difference.
        alpha : float, optional
            By default, that of the means.
        interaction : bool
            Apply `method` to each factor in turn, which gives differences of differences, or
            ratios of ratios. Their default adjustment is Sidak's.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``df``, ``statistic``, ``pvalue``, ``conf_low`` and
            ``conf_high``, indexed by the levels of `by` and the contrast.
        """
        source, by = self._source, as_list(by)
        alpha = source.alpha if alpha is None else alpha
        adjust = adjust or ("tukey" if method == "pairwise" and not interaction else "sidak")
        _check_options(source, method, by, adjust, which, exponentiate)
        if interaction:
            _check_interaction(source, method, by, adjust)
        values, gradients = source.linear, source.design
        if which == "mean":
            values, slopes = inverse_link(source.link, values)
            gradients = gradients * slopes[:, None]

        tables, key = [], "contrast"
        while key in by:  # a factor may have that name
            key += "_"
        for _, cells in source.cells.groupby(by, sort=False) if by else [(None, source.cells)]:
            levels, sign = cells.drop(columns=by), "/" if exponentiate else "-"
            parts = (
                [levels[[name]].drop_duplicates() for name in levels] if interaction else [levels]
            )
            own = [_contrasts(source, part, method, sign) for part in parts]
            names, matrix = interaction_matrix(own) if interaction else own[0]
            found = source.estimates.combined(matrix, gradients[cells.index], values[cells.index])
            pvalues, (low, high) = adjusted(found, len(cells), adjust, alpha)
            keys = {name: cells[name].iloc[0] for name in by} | {key: names}
            columns = found.columns(alpha) | {"pvalue": pvalues, "conf_low": low, "conf_high": high}
            tables.append(pd.DataFrame(columns, pd.DataFrame(keys).set_index(list(keys)).index))
        table = AnnotatedFrame(pd.concat(tables))
        measure = f"difference on the {'link' if which == 'linear' else 'response'} scale"
        if exponentiate:
            ratios = ["estimate", "conf_low", "conf_high"]
            table[ratios] = np.exp(table[ratios].to_numpy())
            measure = f"{source.ratio} (std_error: of its logarithm)"
        if interaction:
            measure = f"interaction contrast of the {measure}"
        adjustment = "no adjustment"
        if adjust != "none" and len(names) > 1:
            adjustment = f"{adjust.capitalize()}'s adjustment for {len(names)} contrasts"
        table.note = f"{measure.capitalize()}; {confidence(alpha)}; {adjustment}."
        return table


def _label(levels: Sequence[str]) -> str:
    """The name of a mean inside that of a contrast."""
    text = " ".join(levels)
    return f"({text})" if "-" in text or "/" in text else text


def _contrasts(
    source: _Source, levels: pd.DataFrame, method: Method, sign: str
) -> tuple[list[str], csr_array]:
    is_reference = np.ones(len(levels), dtype=bool)
    for name, column in levels.items():
        own = (column == source.references[name]) if name in source.references else None
        is_reference &= (
            column == column.iloc[0] if own is None or not own.any() else own
        ).to_numpy(bool)
    labels = [_label(row) for row in levels.astype(str).to_numpy()]
    return contrast_matrix(method, labels, sign, int(is_reference.argmax()))


def _check_interaction(source: _Source, method: Method, by: list[str], adjust: str) -> None:
    if len(source.cells.columns.difference(by)) < 2:
        raise ValueError("interaction=True needs the means of two factors that are not in `by`.")
    if isinstance(method, Mapping):
        raise ValueError("interaction=True takes a method by name. Coefficients need no such help.")
    if adjust == "tukey":
        raise ValueError("adjust='tukey' is for pairs of means. Use 'sidak' or 'holm'.")


def _check_options(
    source: _Source, method: Method, by: list[str], adjust: str, which: str, exponentiate: bool
) -> None:
    check_choice("adjust", adjust, get_args(Adjustment))
    check_choice("which", which, ("linear", "mean"))
    for name in by:
        check_choice("by", name, list(source.cells.columns))
    if adjust == "tukey" and method != "pairwise":
        raise ValueError("adjust='tukey' is for method='pairwise'. Use 'sidak' or 'holm'.")
    if exponentiate and which == "mean":
        raise ValueError("exponentiate=True applies to differences with which='linear'.")
    if exponentiate and source.ratio is None:
        raise ValueError(
            f"exponentiate=True gives no ratio under the {type(source.link).__name__} link. Use "
            "which='mean' for differences between the means."
        )


def _offset(fitted: Fitted, offset: float | None) -> float:
    if offset is None:
        own = getattr(fitted.problem.design.mean, "offset", None)
        return 0.0 if own is None else float(own.mean())
    if np.ndim(offset) or not np.isfinite(offset):
        raise ValueError(f"offset must be one finite number, not {show(offset)}.")
    return float(offset)


def marginal_means(
    fitted: Fitted,
    factors: str | Sequence[str],
    at: Mapping[str, Any] | None,
    weights: Weighting,
    offset: float | None,
    alpha: float,
) -> MarginalMeans:
    check_choice("weights", weights, get_args(Weighting))
    check_alpha(alpha)
    fitted.model.require("marginal_means")
    estimates, response, offset = (
        fitted.estimates("mean"),
        fitted.model.response,
        _offset(fitted, offset),
    )
    grid = reference_grid(fitted.model, as_list(factors), at or {})
    design, index = grid.design(weights), grid.index()
    found = estimates.each(design, value=design @ estimates.params + offset)
    linear, errors, limits = found.estimate, found.se, found.limits(alpha)
    band = through_link(found, response.link, (response.low, response.high))
    means, (low, high) = band.value, band.limits(alpha)
    if not (inside := (means >= response.low) & (means <= response.high)).all():
        raise DataError(
            f"The mean at {show_some(index[~inside])} lies outside the family's range. Give "
            "values in `at` that are nearer to the data."
        )
    columns = {
        "estimate": means,
        "std_error": band.se,
        "conf_low": low,
        "conf_high": high,
        "linear": linear,
        "linear_std_error": errors,
        "linear_low": limits[0],
        "linear_high": limits[1],
        "df": found.df,
    }
    table = MarginalMeans(columns, index)
    settings = [confidence(alpha), grid.describe(), f"offset {offset:.5g}" if offset else ""]
    table.note = "; ".join(filter(None, settings)) + "."
    cells, ratio = index.to_frame(index=False), ratio_name(fitted, "mean")
    references = {
        name: level
        for name in grid.shown
        if (level := reference_level(fitted.outline.codings["mean"], grid.frame[name])) is not None
        and level != levels_of(grid.frame[name])[0]
    }
    table._source = _Source(
        cells, linear, design, estimates, response.link, ratio, alpha, references,
        mean_name(fitted.model),
    )  # fmt: skip
    return table
