"""Marginal models whose mean is a nonlinear expression."""

from gee3._nonlinear.model import nonlinear_gee

__all__ = ["nonlinear_gee"]
