"""What estimator="gaussian" asks of the data, and when a fit by another should point to it."""

from gee3._design.clusters import Clusters
from gee3._design.outline import Outline
from gee3._engine.responses.response import variance_power
from gee3._errors import DataError
from gee3._types import FloatArray
from gee3.cov_struct import Autoregressive

# From about here on, counting every pair alike loses a good part of the information.
_UNEQUAL, _LARGE = 3.0, 20


def require_cluster_weights(weights: FloatArray | None, clusters: Clusters) -> None:
    if weights is not None and (label := clusters.first_varying(weights)):
        raise DataError(
            "With estimator='gaussian', weights must be constant inside a cluster, and they vary "
            f"in cluster {label}. If they are precisions, pass them as var_weights. "
            "Otherwise use estimator='equations'."
        )


def could_be_gaussian(outline: Outline) -> bool:
    """Whether a model estimates a correlation otherwise, and the Gaussian equations could."""
    settings = outline.choices.settings
    return (
        settings.estimator in ("equations", "moments")
        and bool(outline.names.get("corr"))
        and not (settings.odds_ratios or settings.categories)
        and not (outline.dropout or settings.scale_working or settings.corr_working)
        and variance_power(settings.scale_varfunc) == 2
        and variance_power(settings.corr_varfunc) == 0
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
