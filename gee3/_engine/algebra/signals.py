"""Conditions that the algebra raises and the solver handles. They never reach the user."""


class OutOfRange(Exception):
    """A fitted mean, scale or correlation has left its valid range."""


class Indefinite(Exception):
    """A correlation matrix is not positive definite, and repairs are switched off."""


class Singular(Exception):
    """A slope matrix cannot be inverted."""
