import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

from tests.support.farm import names_in, open_map


class Checkerboard:
    """Belgium's declared crops, split into squares of 80 m for training and for scoring."""

    def __init__(self, shared, folder, year=2019):
        self.scene = shared / f"scenes/belgium-{year}"
        with rasterio.open(self.scene / "crops.tif") as file:
            codes, profile = file.read(1), file.profile
        training = (np.indices(codes.shape) // 8).sum(axis=0) % 2 == 0
        self.raster = folder / "training.tif"
        with rasterio.open(self.raster, "w", **profile) as file:
            file.write(codes * training, 1)
        down, across = np.nonzero(training[::8, ::8])
        x, y = profile["transform"].c + 80 * across, profile["transform"].f - 80 * down
        squares = gpd.GeoDataFrame(geometry=shapely.box(x, y - 80, x + 80, y), crs=profile["crs"])
        self.polygons = folder / "training.gpkg"
        fields = gpd.read_file(self.scene / "fields.gpkg")
        fields.overlay(squares, keep_geom_type=True).to_file(self.polygons)
        names = pd.read_csv(self.scene / "legend.csv", index_col="code")["name"]
        self.scored = (codes > 0) & ~training
        self.truth = names[codes[self.scored]].to_numpy()

    def score(self, output):
        return self.agreement(open_map(output).crop)

    def agreement(self, crop):
        return (names_in(crop)[self.scored] == self.truth).mean()
