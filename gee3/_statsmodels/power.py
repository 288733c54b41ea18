"""``gee3.power`` and its result."""

import contextlib
import html
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._errors import DataError, NotApplicableError, check_choice
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._planning.confirmation import Confirmation, confirm
from gee3._planning.plan import Plan
from gee3._planning.protocol import plot_power, sentence
from gee3._planning.template import read_template
from gee3._stack import caller_names
from gee3._statsmodels.copies import Saved
from gee3._statsmodels.model import GEE3

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PowerResults(Saved):
    """The power and the size of a planned study. It prints as a sentence for a protocol.

    Attributes
    ----------
    n_clusters : float
        The total over all kinds of cluster, not rounded.
    power : float
        At that number.
    """

    def __init__(self, plan: Plan, n_clusters: float | None, power: float | None) -> None:
        self._plan = plan
        if n_clusters is None:
            assert power is not None
            self.n_clusters = plan.clusters_for(power)
            self.power = plan.power(self.n_clusters)
            self._stated: float = plan.template.rounded_up(max(self.n_clusters, 2))
        else:
            plan.check_clusters(n_clusters)
            self.n_clusters = self._stated = n_clusters
            self.power = plan.power(n_clusters)

    @property
    def allocation(self) -> pd.Series:
        """The clusters to recruit of each kind in the template, as the sentence counts them."""
        template = self._plan.template
        counts = template.allocation(int(np.ceil(self._stated)))
        return pd.Series(counts, template.design.labels, name="n_clusters")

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
            For ``fit``, such as ``cov_type="bias_reduced"``. `use_t` is the plan's by default.
            The scale is estimated, as ``fit`` does, unless the plan fixes it and tests the
            correlation.

        Returns
        -------
        Confirmation
            It prints as a sentence, and has ``power`` and its Monte Carlo error ``power_se``;
            ``size`` and ``size_se``, for rejections of the true value; and ``n_failed``.
        """
        plan = self._plan
        keywords: dict[str, Any] = {"use_t": plan.use_t}
        if not (plan.tests_only_mean or "scale" in plan.free):
            keywords["scale"] = plan.template.state.constant

        def analyse(model: Model) -> Fitted:
            return GEE3._of(model).fit(**keywords | fit_keywords)._fitted

        total = int(np.ceil(self._stated)) if n_clusters is None else n_clusters
        return confirm(plan, total, n_sim, rng, analyse)

    def __repr__(self) -> str:
        return sentence(self._plan, self._stated)

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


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
        A template, with one cluster of each kind: each arm, sequence or pattern of dropout.
    params, scale_params, corr_params : list or dict
        The assumed coefficients of the three equations, on the scales of their links.
    hypothesis : str
        The null hypothesis, in the names of ``joint_results``, as in ``"mean.treated = 0"``.
    n_clusters, power : float
        Give one, and get the other. The number of clusters is the total of all kinds.
    alpha : float, default 0.05
    alternative : {"two-sided", "larger", "smaller"}
    use_t : bool, default False
        Plans for t and F tests on n - p degrees of freedom, for n clusters.
    scale : float, default 1
        Without `scale_params` the scale is known, and is this. For a normal response it is the
        variance.
    working : {"independence"}, optional
        Plans for an analysis that ignores the correlation, but for its sandwich.
    rng : int or numpy.random.Generator, default 0
        If the response is not normal, the precision of the scale and correlation is simulated.
    **model_keywords
        Those of ``gee3.gee``, such as `family`, `time`, `cov_struct`, `scale_formula` and
        `corr_formula`. `weights` gives each kind's share of the clusters, and `var_weights` the
        trials of a binomial response.

    Returns
    -------
    PowerResults
        It prints as a sentence, and has ``n_clusters``, ``power``, ``allocation``, ``params``,
        ``bse``, ``cov_params()``, ``plot()`` and ``confirm()``.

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
    plan = Plan(template, hypothesis, alpha, alternative, bool(use_t), working is not None, seed)
    # The mean's power needs no simulation, but should not rest on impossible correlations.
    with contextlib.suppress(NotApplicableError, DataError):
        for note in plan.simulator.correlation_notes():
            note.warn()
    return PowerResults(plan, n_clusters, power)
