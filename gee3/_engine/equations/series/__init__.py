"""Long series under AR(1) or a band of lags, without a list of their pairs."""
