"""QGIS styles. QGIS applies a `.qml` file to the raster of the same name."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from cubes.labels.legend import Legend


def qgis_style(legend: Legend) -> bytes:
    """A palette with the classes' names, which a GeoTIFF's own cannot hold."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    pipe = SubElement(root, "pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for code, (name, colour) in enumerate(zip(legend.names, legend.colours, strict=True)):
        label = re.sub(r"[\x00-\x1f]", " ", name)  # XML cannot hold these.
        entry = {"value": str(code), "label": label, "color": f"#{colour}", "alpha": "255"}
        SubElement(palette, "paletteEntry", entry)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"
