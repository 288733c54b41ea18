"""The steps of a nonlinear mean, and its starting values."""
