"""The model of pairs of rows: what it reads, and its design."""
