"""Marginal models whose mean is a nonlinear expression."""
