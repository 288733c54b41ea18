# ruff: noqa
# fmt: off
from gee3._engine.covariance.sandwiches import CovarianceType, Source, mancl_derouen, residual_clusters  # FORWARD
from gee3._engine.covariance.sandwiches import deletion_influence as deletion_changes  # FORWARD
from gee3._engine.covariance.sandwiches import COVARIANCE_TYPES as ESTIMATORS  # FORWARD
