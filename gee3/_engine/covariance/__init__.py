"""The sandwiches, their corrections, and resampling."""
