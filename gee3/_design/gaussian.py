from gee3._design.estimator_inputs import require_cluster_weights  # noqa: F401  # FORWARD
from gee3._design.fit_notes import unequal_size_notes  # noqa: F401  # FORWARD
