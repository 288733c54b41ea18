"""Intervals, p-values and joint tests, from coefficients and their covariance."""
