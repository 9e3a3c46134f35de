"""The command that describes a folder of rasters: `index`."""

import math
from typing import Any

import click


def _numbers(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, float]:
    numbers = {}
    for text in texts:
        band, _, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise click.BadParameter(f"write a number such as 0.0001 or ndvi=0.0001, not {text!r}.")
        numbers[band.strip().lower() or "*"] = value
    return numbers


def _renames(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if not all(old.strip() and new.strip() for old, _, new in pairs):
        raise click.BadParameter("write OLD=NEW, as in B04=red.")
    return {old: new for old, _, new in pairs}


def _number_option(name: str, text: str) -> Any:
    return click.option(name, multiple=True, metavar="[BAND=]NUMBER", callback=_numbers, help=text)


@click.command()
@click.argument("folder")
@click.option(
    "-o", "--output", metavar="PATH", help="A folder or .json file.  [default: FOLDER/items.json]"
)
@click.option("--pattern", help="How files are named, as in '{band}_*_{date:%d%m%Y}.tif'.")
@click.option("--dates", metavar="FILE", help="The date of each band of a stack, one per row.")
@click.option("--exclude", multiple=True, metavar="GLOB", help="Files or folders to leave out.")
@click.option("--band", multiple=True, metavar="OLD=NEW", callback=_renames, help="Rename a band.")
@_number_option("--scale", "What stored numbers are multiplied by.")
@_number_option("--offset", "What is added after scaling.")
@_number_option("--nodata", "The stored number that means missing.")
@click.option(
    "--overwrite", is_flag=True, help="Replace a catalog that is not this folder's index."
)
def index(
    folder: str,
    band: dict[str, str],
    scale: dict[str, float],
    offset: dict[str, float],
    nodata: dict[str, float],
    **options: Any,
) -> None:
    """Write a STAC catalog for the rasters in and below FOLDER."""
    from cubes.catalog.local.encodings import Stated
    from cubes.catalog.local.indexing import index_folder

    catalog = index_folder(folder, bands=band, stated=Stated(scale, offset, nodata), **options)
    click.echo(f"Wrote {catalog}")
