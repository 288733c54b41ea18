"""The ways to store a correlation matrix R, each with its pair sums, inverse and derivatives."""
