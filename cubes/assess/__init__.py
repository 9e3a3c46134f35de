"""Spatial splits and accuracy measures."""
