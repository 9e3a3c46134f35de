"""A cube's time series to features for a model."""
