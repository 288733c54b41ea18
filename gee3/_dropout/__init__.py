"""Marginal models weighted for dropout."""

from gee3._dropout.model import dropout_gee

__all__ = ["dropout_gee"]
