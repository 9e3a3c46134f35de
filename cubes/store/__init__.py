"""Maps as Zarr, COG and STAC, and the record of finished work."""
