"""Speed and coverage of the binary, ordinal and nominal models with odds ratios."""
