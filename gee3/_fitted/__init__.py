"""Plain records of a model and of a fit. Everything above is a function of these."""
