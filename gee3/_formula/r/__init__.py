"""Formulas and expressions as R reads them."""
