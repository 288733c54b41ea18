"""Saving and loading a fit."""


class SavingMethods:
    """A part of ``GEE3Results``."""
