"""``gee3.power`` and its result."""

import contextlib
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._errors import DataError, NotApplicableError, check_choice
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._markup import html_block, html_text
from gee3._planning.confirmation import Confirmation, confirm
from gee3._planning.plan import Plan
from gee3._planning.protocol import left_sides, plot_power, sentence, warn_of_size
from gee3._planning.template import read_template
from gee3._saving import Saved
from gee3._stack import caller_names
from gee3._statsmodels.model import GEE3

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PowerResults(Saved):
    """The power and the size of a planned study. It prints as a sentence for a protocol.

    Attributes
    ----------
    n_clusters : float
        The total over all types of cluster, not rounded.
    power : float
        At that number, with each type at exactly its fraction. The sentence has the power of the
        whole numbers in `allocation`.

    See Also
    --------
    gee3.power : Makes the plan, and describes the method.
    """

    def __init__(self, plan: Plan, n_clusters: float | None, power: float | None) -> None:
        self._plan = plan
        if n_clusters is None:
            assert power is not None
            self.n_clusters = plan.clusters_for(power)
            self.power = plan.power(self.n_clusters)
            self._stated: float = plan.rounded_up(self.n_clusters, power)
        else:
            plan.check_clusters(n_clusters)
            self.n_clusters = self._stated = n_clusters
            self.power = plan.power(n_clusters)
        warn_of_size(plan, self._stated, is_given=n_clusters is not None)

    @property
    def allocation(self) -> pd.Series:
        """The clusters to recruit of each type in the template, as the sentence counts them.

        The arms that the hypothesis compares keep their proportions as nearly as whole numbers
        allow. Left-over clusters are spread evenly over the sizes and strata within each arm.
        """
        labels = self._plan.template.design.labels
        return pd.Series(self._plan.allocation(self._stated), labels, name="n_clusters")

    @property
    def params(self) -> pd.Series:
        """The assumed coefficients, under the names of ``joint_results``."""
        return pd.Series(self._plan.params, self._plan.names, copy=True)

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._plan.covariance() / self.n_clusters

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates from `n_clusters`.

        Beyond the mean it is NaN if the response cannot be simulated.
        """
        return pd.DataFrame(self._covariance, self._plan.names, self._plan.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates from `n_clusters`."""
        return pd.Series(np.sqrt(self._covariance.diagonal().clip(0)), self._plan.names)

    def detectable_effect(self, power: float = 0.8) -> float | pd.Series:
        """The smallest effect that `n_clusters` detect with a given power.

        Parameters
        ----------
        power : float, default 0.8

        Returns
        -------
        float or pandas.Series
            The value of the hypothesis' left side, on the scale of the link. For several
            constraints, a Series with the value of each.

        Raises
        ------
        DataError
            If no effect gives that power, as with a rare event in few clusters.

        Notes
        -----
        The tested coefficients move along the line from the null through their assumed values,
        and the others stay. The variances move with them. The effect is on the side of
        `alternative`, or else on that of the assumed effect, or else positive.
        """
        found = self._plan.with_power(self.n_clusters, power)
        _warn_of_impossible_correlations(found)
        values = found.constraints[0] @ found.params
        return float(values[0]) if len(values) == 1 else pd.Series(values, left_sides(found))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The power against the number of clusters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_power(self._plan, self._stated, ax)

    def confirm(
        self, n_sim: int = 1000, *, n_clusters: int | None = None, rng: Any = 0, **fit_keywords: Any
    ) -> Confirmation:
        """Simulate the study many times, and count how often its analysis rejects.

        Parameters
        ----------
        n_sim : int, default 1000
        n_clusters : int, optional
            By default, the number in the sentence.
        rng : int or numpy.random.Generator, default 0
        **fit_keywords
            For ``fit``, such as ``cov_type="small_sample"``. Without `use_t` or `df`, the plan's
            are used. Under ``df="bell_mccaffrey"`` the default covariance is
            ``"kauermann_carroll"``, for which those degrees of freedom were derived. The scale is
            estimated, unless the plan fixes it and tests the correlation. The model, with its
            `estimator`, is the one that was given to ``gee3.power``.

        Returns
        -------
        Confirmation
            It prints as a sentence, and has ``power`` and its Monte Carlo error ``power_se``;
            ``size`` and ``size_se``, for rejections of the true value; and ``n_failed``.
        """
        plan = self._plan
        for name in fit_keywords.keys() & {"estimator", "cov_struct", "corr_formula", "working"}:
            raise TypeError(f"{name} is part of the plan, so give it to gee3.power.")
        keywords: dict[str, Any] = {}
        if not fit_keywords.keys() & {"use_t", "df"}:
            keywords = {"use_t": plan.use_t, "df": plan.df}
        if isinstance((keywords | fit_keywords).get("df"), str):
            keywords["cov_type"] = "kauermann_carroll"
        if not (plan.tests_only_mean or "scale" in plan.free):
            keywords["scale"] = plan.template.state.constant

        def analyse(model: Model) -> Fitted:
            return GEE3._of(model).fit(**keywords | fit_keywords)._fitted

        total = int(np.ceil(self._stated)) if n_clusters is None else n_clusters
        return confirm(plan, total, n_sim, rng, analyse)

    def __repr__(self) -> str:
        return sentence(self._plan, self._stated)

    def _repr_html_(self) -> str:
        return html_block([f"<p>{html_text(repr(self))}</p>"])


def _warn_of_impossible_correlations(plan: Plan) -> None:
    """The mean's power needs no simulation, but should not rest on impossible correlations.

    Normal responses can have any positive definite matrix, which the template has checked.
    """
    if plan.template.is_normal or not plan.template.design.correlation:
        return
    with contextlib.suppress(NotApplicableError, DataError):
        for caveat in plan.simulator.correlation_caveats():
            caveat.warn()


def power(
    formula: str,
    groups: Any,
    data: Any,
    params: Any,
    hypothesis: Any,
    *,
    n_clusters: float | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    use_t: bool = False,
    df: float | str | None = None,
    scale: float | None = None,
    scale_params: Any = None,
    corr_params: Any = None,
    working: str | None = None,
    rng: Any = 0,
    **model_keywords: Any,
) -> PowerResults:
    """The power of a Wald test in a planned study, or the number of clusters that it needs.

    Parameters
    ----------
    formula : str
        The mean's formula, with no left side.
    groups : str or array_like
    data : DataFrame
        A template, with one cluster of each type: each arm, sequence, size or pattern of dropout.
    params, scale_params, corr_params : list or dict
        The assumed coefficients of the three equations, on the scales of their links. A dict has
        them by name. A list follows the order of a fit's ``params``, in which categorical terms
        come first; there is a warning if the formula's own order would give it another meaning.
    hypothesis : str
        The null hypothesis, in the names of ``joint_results``, as in ``"mean.treated = 0"``.
    n_clusters, power : float
        Give one, and get the other. The number of clusters is the total of all types. A
        computed one exceeds p, the number of the mean's coefficients.
    alpha : float, default 0.05
    alternative : {"two-sided", "larger", "smaller"}
    use_t : bool, default False
        Plans for t and F tests on n - p degrees of freedom, for n clusters.
    df : float or "bell_mccaffrey", optional
        Plans for t and F tests on these degrees of freedom, in the place of `use_t`. Bell and
        McCaffrey's come from the design, and allow for unequal clusters and unequal arms. Use
        them with fewer than 40 clusters, where a z test's power is optimistic.
    scale : float, default 1
        Without `scale_params` the scale is known, and is this. For a normal response it is the
        variance.
    working : {"independence"}, optional
        Plans for an analysis that ignores the correlation, but for its sandwich.
    rng : int or numpy.random.Generator, default 0
        If the response is not normal, the precision of the scale and correlation is simulated.
    **model_keywords
        Those of ``gee3.gee``, such as `family`, `time`, `cov_struct`, `scale_formula`,
        `corr_formula` and `estimator`. `weights` gives each type's fraction of the clusters,
        `freq_weights` the number of individuals that a row stands for, and `var_weights` the
        trials of a binomial response.

    Returns
    -------
    PowerResults
        It prints as a sentence, and has ``n_clusters``, ``power``, ``allocation``, ``params``,
        ``bse``, ``cov_params()``, ``detectable_effect()``, ``plot()`` and ``confirm()``.

    See Also
    --------
    gee : The model whose analysis is planned.
    GEE3Results.simulate : Draws responses from a fit.

    Notes
    -----
    The estimates from n clusters have the covariance ``C / n``, with ``C = inv(S) M inv(S)'``.
    S is one cluster's expected slope matrix and M its expected squared score, each averaged over
    the template. For the hypothesis ``L theta = R``, Wald's statistic has the noncentrality
    ``n d' inv(L C L') d``, where ``d = L theta - R`` at the assumed coefficients. It is referred to
    chi-squared, or to F under `use_t` or `df`, so both tails count in a two-sided test.

    The mean's power needs only variances and correlations. The scale and the correlation also need
    third and fourth moments, which are exact for a normal response and simulated for others.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
    regression with multi-stage samples. *Survey Methodology* 28, 169-181.

    Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation models:
    variance estimation and model selection.

    Examples
    --------
    >>> import gee3
    >>> template = {"clinic": [1] * 4 + [2] * 4, "treated": [0] * 4 + [1] * 4}
    >>> plan = gee3.power(
    ...     "~ treated", "clinic", template, [0, 0.5], "mean.treated = 0", power=0.9,
    ...     cov_struct="exchangeable", corr_params=[0.3],
    ... )
    >>> plan.allocation.tolist()
    [40, 40]
    """
    if (n_clusters is None) == (power is None):
        raise TypeError("Give one of n_clusters and power, and the other will be computed.")
    if working is not None:
        check_choice("working", working, ("independence",))
    scope = caller_names(model_keywords.pop("eval_env", None))
    keywords = {"missing": "raise", **model_keywords}
    arguments = Arguments.of(dict(keywords, formula=formula, groups=groups, data=data), scope)
    template = read_template(arguments, params, scale, scale_params, corr_params)
    seed = int(np.random.default_rng(rng).integers(1 << 62))
    independence = working is not None
    plan = Plan(template, hypothesis, alpha, alternative, bool(use_t), independence, seed, df)
    for equation, columns in plan.by_equation(plan.constraints[0]).items():
        template.warn_of_order(hypothesis, equation, columns, "hypothesis")
    _warn_of_impossible_correlations(plan)
    return PowerResults(plan, n_clusters, power)
