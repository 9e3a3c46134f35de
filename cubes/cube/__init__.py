"""Scenes to a cube: grid, read, harmonise, mask."""
