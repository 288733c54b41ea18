from gee3._reporting.estimates_plot import plot_coefficients  # noqa: F401  # FORWARD
