"""Spaceborne lidar: granules, and the readers of GEDI and ICESat-2."""
