"""The commands that only look: `plan` and `status`."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import click

from cubes.compute.memory import format_bytes
from cubes.errors import InputError, listing

_FAILURES_SHOWN = 20


@click.command()
@click.argument("recipe")
def plan(recipe: str) -> None:
    """Show what RECIPE would take, without reading a pixel or writing a file."""
    from cubes.stages.estimates import estimate
    from pipelines.products import product_module
    from pipelines.recipes import read_recipe

    settings = read_recipe(recipe)
    planned = product_module(settings.product).plan(settings)
    found = estimate(planned, getattr(settings, "cells", None))
    for name, value in _plan_rows(planned, found, settings.cluster.memory_limit):
        click.echo(f"{name:19}{value}")
    click.echo("\nScenes per month")
    for line in _calendar(found.scenes_per_month):
        click.echo(line)
    if found.empty_months:
        click.echo(f"Warning: There is no scene in {listing(found.empty_months, 24)}.", err=True)
    if count := found.tiles_without_imagery:
        click.echo(f"Warning: No scene covers {count:,} of the area's tiles.", err=True)


def _plan_rows(planned: Any, found: Any, limit: int) -> Iterator[tuple[str, str]]:
    from cubes.geometry import crs_of

    grid, imagery, crs = planned.grid, planned.imagery, crs_of(planned.grid)
    system = crs if crs.startswith("EPSG:") else "the imagery's CRS"
    yield "Time", str(planned.period)
    yield "Scenes", f"{len(imagery.scenes):,} on {len(imagery.days):,} days"
    yield "Bands", ", ".join(imagery.bands)
    yield "Grid", f"{grid.width:,} x {grid.height:,} pixels of {abs(grid.affine.e):g} in {system}"
    yield "Tiles", f"{found.tiles:,} of {planned.tiling.size} pixels"
    if found.cells:
        yield "Cells", f"{len(found.cells):,} ({listing(found.cells)})"
    yield "To read", f"{format_bytes(found.read)} per pass, before compression"
    yield "Memory per worker", f"{format_bytes(found.memory)} of {format_bytes(limit)} allowed"
    yield "Output", f"{format_bytes(found.output)} before compression"


def _calendar(counts: dict[str, int]) -> Iterator[str]:
    names = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
    yield "    " + "".join(f"{name:>6}" for name in names)
    for year, _ in groupby(counts, lambda month: month[:4]):
        row = (counts.get(f"{year}-{month:02d}", "") for month in range(1, 13))
        yield (year + "".join(f"{count:>6}" for count in row)).rstrip()


@click.command()
@click.argument("output")
def status(output: str) -> None:
    """Show how far the run in the folder OUTPUT has come, and what has failed."""
    from cubes.files.storage import locate
    from cubes.store.ownership import listed_files
    from cubes.store.record import Record

    record = Record(locate(output))
    listed = listed_files(record.output)
    if not (listed or record.header() or record.is_claimed()):
        raise InputError(f"{record.output} holds no run. Name the `output` folder of a recipe.")
    stages = record.progress()
    for name, stage in stages.items():
        counts = [f"{stage['finished']:,} of {stage['units']:,} done"]
        counts += [f"{stage['lost']:,} deleted since"] if stage["lost"] else []
        counts += [f"{len(stage['failed']):,} failed"] if stage["failed"] else []
        click.echo(f"{name:14} {', '.join(counts)}")
        for key, reason in list(stage["failed"].items())[:_FAILURES_SHOWN]:
            click.echo(f"  {key}: {reason}")
    if not listed:
        click.echo("Not finished. Unless it is still running, run its recipe again to resume.")
    elif record.missing(listed) or any(stage["lost"] for stage in stages.values()):
        click.echo("Files have been deleted since it finished. Run it again to restore them.")
    else:
        click.echo(f"Finished: {record.output}")
