"""Criteria, tests and searches that choose the mean, scale and correlation models."""
