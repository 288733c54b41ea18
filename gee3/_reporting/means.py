"""Estimated marginal means, and the table that can contrast them."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, check_choice, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._inference.estimates import Estimates
from gee3._inference.intervals import check_alpha, confidence
from gee3._inference.multiplicity import Adjustment, adjusted
from gee3._reporting.contrasts import Method, contrast_matrix
from gee3._reporting.grid import Weighting, reference_grid
from gee3._reporting.tidy import ratio_name
from gee3._types import FloatArray, as_list


class _Source(NamedTuple):
    """The means on the link's scale, and the rows of the design that they stand for."""

    cells: pd.DataFrame
    linear: FloatArray
    design: FloatArray
    estimates: Estimates
    link: Any
    ratio: str | None
    alpha: float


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

    def contrasts(
        self,
        method: Method = "pairwise",
        *,
        by: str | Sequence[str] | None = None,
        adjust: Adjustment | None = None,
        which: Literal["linear", "mean"] = "linear",
        exponentiate: bool = False,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Compare the means.

        Parameters
        ----------
        method : {"pairwise", "reference", "consecutive"} or dict
            Each mean less every later one; each less the first; or each less the one before it.
            A dict maps names to lists with a coefficient for each mean.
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

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``df``, ``statistic``, ``pvalue``, ``conf_low`` and
            ``conf_high``, indexed by the levels of `by` and the contrast.
        """
        source, by = self._source, as_list(by)
        alpha = source.alpha if alpha is None else alpha
        adjust = adjust or ("tukey" if method == "pairwise" else "sidak")
        _check_options(source, method, by, adjust, which, exponentiate)
        values, gradients = source.linear, source.design
        if which == "mean":
            values, slopes = inverse_link(source.link, values)
            gradients = gradients * slopes[:, None]

        tables, key = [], "contrast"
        while key in by:  # a factor may have that name
            key += "_"
        for _, cells in source.cells.groupby(by, sort=False) if by else [(None, source.cells)]:
            levels = cells.drop(columns=by).astype(str).to_numpy()
            labels = [_label(row) for row in levels]
            names, matrix = contrast_matrix(method, labels, "/" if exponentiate else "-")
            found = source.estimates.each(
                matrix @ gradients[cells.index], value=matrix @ values[cells.index]
            )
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
        adjustment = "no adjustment"
        if adjust != "none" and len(names) > 1:
            adjustment = f"{adjust.capitalize()}'s adjustment for {len(names)} contrasts"
        table.note = f"{measure.capitalize()}; {confidence(alpha)}; {adjustment}."
        return table


def _label(levels: Sequence[str]) -> str:
    """The name of a mean inside that of a contrast."""
    text = " ".join(levels)
    return f"({text})" if "-" in text or "/" in text else text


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
    with np.errstate(all="ignore"):
        means, slopes = inverse_link(response.link, linear)
        ends = np.array([inverse_link(response.link, limit)[0] for limit in limits])
    if not (inside := (means >= response.low) & (means <= response.high)).all():
        raise DataError(
            f"The mean at {show_some(index[~inside])} lies outside the family's range. Give "
            "values in `at` that are nearer to the data."
        )
    # A link may decrease. An end on the wrong side has passed a pole or a turning point.
    low, high = np.where(slopes < 0, ends[::-1], ends)
    columns = {
        "estimate": means,
        "std_error": np.abs(slopes) * errors,
        "conf_low": np.where(low <= means, low, response.low).clip(response.low),
        "conf_high": np.where(high >= means, high, response.high).clip(None, response.high),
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
    table._source = _Source(cells, linear, design, estimates, response.link, ratio, alpha)
    return table
