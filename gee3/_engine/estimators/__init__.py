"""The ways to estimate the scale and the correlation."""
