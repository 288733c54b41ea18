"""Weights for dropout: who attended, the model of staying, and the weighted design."""
