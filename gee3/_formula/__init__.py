"""Formulas: their terms, their values on a table, and their columns in a design."""
