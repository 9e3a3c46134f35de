"""From a folder of rasters to a STAC catalog."""
