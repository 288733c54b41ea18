"""Correlated responses with given margins, as functions of correlated normal variables."""
