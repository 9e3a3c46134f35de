"""The commands that make a product: `init`, `run` and `demo`."""

from pathlib import Path
from typing import Any

import click

from cubes.errors import InputError
from pipelines.products import PRODUCTS, product_module, template

_PRODUCT = click.Choice(list(PRODUCTS))


@click.command()
@click.argument("recipe")
@click.option("--overwrite", is_flag=True, help="Start afresh, replacing the output's run.")
@click.option("--stage", help="Stop after this stage.")
@click.option("--shares", type=click.IntRange(1), help="Do one of this many shares of the stage.")
@click.option(
    "--index",
    type=click.IntRange(0),
    envvar="JOB_COMPLETION_INDEX",
    show_envvar=True,
    help="Which share, from 0.",
)
def run(
    recipe: str, overwrite: bool, stage: str | None, shares: int | None, index: int | None
) -> None:
    """Make the product that RECIPE describes, or resume it."""
    import pipelines

    if shares and index is None:
        raise InputError("--shares needs --index, or JOB_COMPLETION_INDEX in the environment.")
    _summarise(
        pipelines.run(recipe, overwrite=overwrite, stage=stage, shares=shares, index=index or 0)
    )


@click.command()
@click.argument("product", type=_PRODUCT)
def init(product: str) -> None:
    """Print a commented recipe for PRODUCT, to be saved with `> recipe.yaml`."""
    click.echo(template(product), nl=False)


@click.command()
@click.argument("product", type=_PRODUCT, default="crop-type")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the map, with the simulated input inside.  [default: demo/PRODUCT]",
)
@click.option("--overwrite", is_flag=True, help="Start afresh, replacing the output's run.")
def demo(product: str, output: Path | None, overwrite: bool) -> None:
    """Simulate a small landscape and map it, offline."""
    import pipelines
    from pipelines.demo import prepare

    folder = output or Path("demo", product)
    click.echo("This demo maps a simulated landscape: its accuracy says nothing of real imagery.")
    recipe = prepare(product, folder, overwrite=overwrite)
    click.echo(f"Running the recipe {recipe}")
    _summarise(pipelines.run(recipe, overwrite=overwrite))


def _summarise(result: Any) -> None:
    if result.metrics is None:
        return
    for line in product_module(result.metrics["product"]).summary(result.metrics):
        click.echo(line)
    click.echo(f"Report: {result.output}/report.html")
    click.echo(f"Finished: {result.output}")
