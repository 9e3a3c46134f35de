"""Boosted trees per cell, and fast prediction."""
