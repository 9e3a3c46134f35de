"""The providers' recorded items, with small simulated files in place of their real ones."""

import json

import numpy as np
import rasterio
from affine import Affine


def recorded(shared, pattern):
    """The one item whose file below `stac` matches. Its addresses are real: open none."""
    (file,) = (shared / "stac").glob(f"{pattern}.json")
    return json.loads(file.read_text())


def with_pixels(item, folder, layers, *, nodata=None):
    """The item with only the assets in `layers`, each a local file at the corner of its grid.

    `nodata` gives the files' own tags by key. All else that the item declares stays as it was.
    """
    assets = {}
    for key, values in layers.items():
        asset, values = dict(item["assets"][key]), np.atleast_2d(values)
        fields = item["properties"] | asset
        crs = fields.get("proj:code") or fields.get("proj:epsg") or fields["proj:wkt2"]
        path = folder / item["id"] / f"{key}.tif"
        path.parent.mkdir(parents=True, exist_ok=True)
        profile = {"height": len(values), "width": values.shape[1], "dtype": values.dtype}
        profile |= {"transform": Affine(*fields["proj:transform"][:6]), "count": 1}
        profile |= {"crs": f"EPSG:{crs}" if isinstance(crs, int) else crs}
        with rasterio.open(path, "w", "GTiff", nodata=(nodata or {}).get(key), **profile) as file:
            file.write(values, 1)
        asset.pop("alternate", None)
        assets[key] = asset | {"href": str(path), "proj:shape": list(values.shape)}
    # The footprint is that of the whole scene, whose corner may lie outside it.
    return item | {"assets": assets, "links": [], "bbox": None, "geometry": None}
