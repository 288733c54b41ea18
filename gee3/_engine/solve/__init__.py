"""From sums to a fit and its covariances."""
