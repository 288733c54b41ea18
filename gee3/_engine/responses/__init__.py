"""The distribution of one response: links, variance functions, predictors and categories."""
