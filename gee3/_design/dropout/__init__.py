"""Weights for dropout: who attended, the dropout model, and the weighted design."""
