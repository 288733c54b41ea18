"""The Gaussian equations: the scale and the correlation together, weighted by normal theory."""
