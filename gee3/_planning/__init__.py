"""Simulated responses, and the power of a planned study."""
