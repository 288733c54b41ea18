"""Covariances of the joint estimates: the sandwiches, their corrections, and resampling."""
