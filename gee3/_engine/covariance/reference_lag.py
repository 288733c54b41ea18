"""Moved to the equations, since the solver needs it."""

from gee3._engine.equations.reference_lag import ReferenceLag

__all__ = ["ReferenceLag"]
