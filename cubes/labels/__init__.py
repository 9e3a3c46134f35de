"""Reference data, and features sampled where it lies."""
