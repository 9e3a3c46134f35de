"""Tiles, clusters and the runner of resumable stages."""
