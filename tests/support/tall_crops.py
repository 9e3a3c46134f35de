"""Simulated cells, each with its own calendar and a crop rotation, under Sentinel-2 and GEDI."""

from datetime import datetime

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.geometry import bounds_of
from pipelines.demo.gedi import overpass, write_granules
from pipelines.demo.landscape import Landscape
from pipelines.demo.sentinel2 import every, write_asset, write_scenes

SIDE, FIELD, PIXEL = 32, 4, 2**-13
CELL = SIDE * PIXEL
QUICK = {"trees": 25, "depth": 3, "folds": 2, "learning_rate": 0.3}


class Patchwork(Landscape):
    """`peaks[row][col]` lists the months, as YYYY-MM, in which that cell's maize stands tallest.

    Before each, the maize moves to other fields. The other fields' crop is short, and earlier.
    """

    def __init__(self, folder, north, peaks, months, shots=100):
        shape = (SIDE * len(peaks), SIDE * len(peaks[0]))
        self.grid = GeoBox(shape, Affine(PIXEL, 0, 30, 0, -PIXEL, north), "EPSG:4326")
        rows, cols = np.indices(shape)
        self.field = rows // FIELD * (shape[1] // FIELD) + cols // FIELD
        count, rng = self.field.max() + 1, np.random.default_rng(0)
        self.crops, self.soil = np.full(count, "maize"), rng.uniform(0.9, 1.1, count)
        self.folder, self.sown, self.maize = folder, {}, {}
        for (row, col), _ in np.ndenumerate(np.empty(np.floor_divide(shape, SIDE))):
            own = np.isin(range(count), self.field[(rows // SIDE == row) & (cols // SIDE == col)])
            for peak in peaks[row][col]:
                self.sown[peak] = self.sown.get(peak, False) | own
                self.maize[peak] = self.maize.get(peak, False) | own & (rng.random(count) < 0.4)
        months = pd.date_range(*months, freq="MS")
        end = months[-1] + pd.DateOffset(months=1)
        write_scenes(
            self,
            folder,
            every(15 if len(months) > 9 else 8, months[0], end),
            bands=("green", "nir"),
        )
        for orbit, month in enumerate(months, 1000):
            moment, total = month + pd.Timedelta(days=14), shots * shape[0] * shape[1] // SIDE**2
            found = overpass(self.grid, self.canopy(moment), moment, total, rng, slanted=0.1)
            write_granules(folder / "gedi", found, orbit)

    def _bump(self, moment, peak, early, width):
        return np.exp(
            -((((moment - datetime.fromisoformat(f"{peak}-15")).days + early) / width) ** 2)
        )

    def cover(self, moment):
        bumps = (
            sown
            * np.where(self.maize[p], self._bump(moment, p, 0, 55), self._bump(moment, p, 45, 45))
            for p, sown in self.sown.items()
        )
        return 0.95 * np.max(list(bumps), axis=0)

    def canopy(self, moment):
        """A month from its peak only every other maize field is tall, and beyond that none."""
        tall = np.zeros(len(self.crops), bool)
        for peak, maize in self.maize.items():
            nearness = self._bump(moment, peak, 0, 55)
            tall |= maize & (nearness > np.where(np.arange(len(maize)) % 2, 0.9, 0.6))
        return np.where(tall, 2.6, 0.5)[self.field]

    def truth(self, *peaks):
        return np.any([self.maize[peak] for peak in peaks], axis=0)[self.field]

    def labels(self, *peaks):
        """A file of the fields that are sown for these peaks."""
        corners = np.argwhere(np.ones(np.floor_divide(self.grid.shape, FIELD))) * FIELD
        boxes = [
            shapely.box(*bounds_of(self.grid[r : r + FIELD, c : c + FIELD])) for r, c in corners
        ]
        maize, sown = (np.any([of[p] for p in peaks], axis=0) for of in (self.maize, self.sown))
        fields = gpd.GeoDataFrame(
            {"crop": np.where(maize, "Maize", "beans")}, geometry=boxes, crs=4326
        )
        if not (path := self.folder / f"{'+'.join(peaks)}.gpkg").exists():
            fields[sown].to_file(path)
        return str(path)

    def raster(self, path, values):
        write_asset(path.parent, path.name, values, self.grid, {})
        return str(path)

    def recipe(self, output, time, shot_model, **changes):
        return {
            "product": "crop-height",
            "imagery": str(self.folder / "items.json"),
            "time": time,
            "shots": str(self.folder / "gedi"),
            "shot_model": shot_model,
            "cells": {"size": CELL, "buffer": 0},
            "model": QUICK,
            "cluster": {"workers": 0},
            "output": str(output),
        } | changes
