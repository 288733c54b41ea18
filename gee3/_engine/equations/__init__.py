"""The three equations, as sums over batches of clusters."""
