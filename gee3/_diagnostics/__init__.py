"""Residuals, influence and the plots that check a finished fit."""
