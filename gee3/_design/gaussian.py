"""What estimator="gaussian" asks of the data, and when a fit by another should point to it."""

from gee3._design.clusters import Clusters
from gee3._design.outline import Outline
from gee3._engine.equations.design import Settings
from gee3._engine.responses.response import variance_power
from gee3._errors import DataError
from gee3._types import FloatArray
from gee3.cov_struct import Autoregressive, Stationary

# From about here on, counting every pair alike loses a good part of the information.
_UNEQUAL, _LARGE = 3.0, 20


def require_cluster_weights(
    weights: FloatArray | None, clusters: Clusters, estimator: str = "gaussian"
) -> None:
    if weights is not None and (label := clusters.first_varying(weights)):
        raise DataError(
            f"With estimator={estimator!r}, weights must be constant inside a cluster, and they "
            f"vary in cluster {label}. If they are precisions, pass them as var_weights. "
            "Otherwise use estimator='equations'."
        )


def has_default_variances(settings: Settings) -> bool:
    """Whether the second and third equations keep their default working covariances."""
    return (
        not (settings.scale_working or settings.corr_working)
        and variance_power(settings.scale_varfunc) == 2
        and variance_power(settings.corr_varfunc) == 0
    )


def could_be_gaussian(outline: Outline) -> bool:
    """Whether the model estimates a correlation otherwise, and is sure to take these equations.

    They refuse case weights that vary inside a cluster, and list the pairs of a band.
    """
    settings, counts = outline.choices.settings, outline.counts
    is_band = isinstance(outline.plan.structure, Stationary)
    return (
        settings.estimator in ("equations", "moments")
        and bool(outline.names.get("corr"))
        and not (settings.odds_ratios or outline.dropout or "weights" in outline.given)
        and has_default_variances(settings)
        and not (is_band and counts.rows * counts.largest / 2 > outline.max_pairs)
    )


def unequal_size_notes(outline: Outline) -> list[str]:
    """For the summary. Where only near rows are correlated, a cluster's size does no harm."""
    counts, structure = outline.counts, outline.plan.structure
    ratio = counts.largest * counts.clusters / counts.rows
    is_local = isinstance(structure, Autoregressive) or getattr(structure, "max_lag", None)
    if is_local or ratio < _UNEQUAL or counts.largest < _LARGE or not could_be_gaussian(outline):
        return []
    return [
        f"Cluster sizes are very unequal (the largest is {ratio:.1f} times the mean), and the "
        "largest clusters decide the correlation. estimator='gaussian' usually estimates it more "
        "precisely."
    ]
