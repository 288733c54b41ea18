from gee3._design.estimator_inputs import (  # noqa: F401  # FORWARD
    dep_formula,
    foreign_notes,  # FORWARD
    goes_by_position,
    read_dep_data,  # FORWARD
    require_every_lag,  # FORWARD
)
