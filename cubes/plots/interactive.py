"""A map to pan and zoom, on folium."""

from typing import Any

import numpy as np
from markupsafe import Markup
from odc.geo.geobox import GeoBox

from cubes.cube.grid import grid_of
from cubes.errors import InputError
from cubes.geometry import LONLAT, bounds_of, centres, crs_of, move_bounds, move_points, pixels_at
from cubes.pages.markup import joined, tag
from cubes.plots.figures import as_layers
from cubes.plots.layers import images

_WEB = "EPSG:3857"
_LONGEST_SIDE, _MOST_LAYERS = 1600, 6


def explore(layers: Any, *, tiles: str | None = "OpenStreetMap") -> Any:
    """An interactive map of the layers over a base map, with their legends. This computes.

    It needs `cropcubes[notebook]`, and a browser that is online, for Leaflet and the base map.

    Parameters
    ----------
    layers
        A map, one layer, an output's path or a `Result`. It is drawn once, at up to 1,600 pixels a
        side, so cut a larger map to see all its pixels.
    tiles
        A base map that folium knows, such as `Esri.WorldImagery`, or None.

    Returns
    -------
    folium.Map
        To which more can be added, as by `fields.explore(m=...)`.
    """
    try:
        import folium
    except ImportError:
        raise InputError("An interactive map needs `pip install 'cropcubes[notebook]'`.") from None
    layers = as_layers(layers)
    grid = grid_of(layers)
    step = -(-max(grid.shape) // _LONGEST_SIDE)
    rows, cols, corners = _as_the_web_shows(grid)
    is_outside = (rows < 0) | (rows >= grid.height) | (cols < 0) | (cols >= grid.width)
    at = tuple(np.where(is_outside, 0, index // step) for index in (rows, cols))
    small = layers.isel(y=slice(None, None, step), x=slice(None, None, step))
    shown, keys = folium.Map(tiles=tiles, control_scale=True), {}
    for number, (title, values, palette) in enumerate(images(small, _MOST_LAYERS)):
        image = palette.data_url(np.where(is_outside, np.nan, values[at]))
        options: Any = {"name": _inert(title), "show": number == 0, "opacity": 0.85}
        folium.raster_layers.ImageOverlay(image, corners, **options).add_to(shown)
        keys[title.partition(",")[0]] = palette.key()
    folium.LayerControl(collapsed=False).add_to(shown)
    legend = Markup(
        '<div style="position:fixed;z-index:999;right:10px;bottom:24px;max-width:22em;'
        'max-height:45%;overflow:auto;background:#fffd;padding:6px;font:12px sans-serif">{}</div>'
    ).format(joined(tag("b", name) + key for name, key in keys.items()))
    root: Any = shown.get_root()
    root.html.add_child(folium.Element(_inert(legend)))
    shown.fit_bounds(corners)
    return shown


def _inert(text: str) -> str:
    """HTML that also survives folium, which reads it as a template and puts it in scripts."""
    return str(Markup.escape(text)).replace("{", "&#123;").replace("\\", "&#92;")


def _as_the_web_shows(grid: GeoBox) -> tuple[np.ndarray, np.ndarray, list[list[float]]]:
    """The row and column under each pixel of a Web Mercator image, and that image's corners."""
    west, south, east, north = box = move_bounds(bounds_of(grid), crs_of(grid), _WEB)
    if not np.isfinite(box).all():
        raise InputError("The map reaches beyond what a web map can show. Cut it, or use `plot`.")
    # Finer than the map, so that its tilted pixels keep their shapes.
    side = max(east - west, north - south) / min(_LONGEST_SIDE, 8 * max(grid.shape))
    web = GeoBox.from_bbox(box, _WEB, resolution=side, tight=True)
    rows, cols = pixels_at(grid, *move_points(*centres(web), _WEB, crs_of(grid)))
    lon, lat = move_points(bounds_of(web)[::2], bounds_of(web)[1::2], _WEB, LONLAT)
    return rows, cols, np.column_stack([lat, lon]).tolist()
