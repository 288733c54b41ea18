"""Nonlinear formulas, with exact derivatives."""
