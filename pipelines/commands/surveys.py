"""The commands for probability samples: `design` and `estimate`."""

import json
from functools import partial
from typing import Any

import click


def _shares(context: Any, option: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(n.strip(" %")) for n in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"write percentages such as 50,30,15, not {text!r}.") from None


def _accuracies(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, float]:
    parts = (text.rpartition("=") for text in texts)
    try:
        return {name or "*": float(number) for name, _, number in parts}
    except ValueError:
        raise click.BadParameter("write a share such as 0.8 or maize=0.7.") from None


def _area(context: Any, option: Any, text: str | None) -> Any:
    try:
        return text and [float(number) for number in text.split(",")]
    except ValueError:
        return text


@click.command()
@click.argument("path", metavar="MAP")
@click.option("-o", "--output", default="survey", show_default=True, help="The folder to write.")
@click.option("--legend", help="A table of the map's codes and names, or cdl or worldcover.")
@click.option("--area", callback=_area, help="WEST,SOUTH,EAST,NORTH or a vector file.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--crop", multiple=True, help="A class that ranks the blocks, by name or code.")
@click.option("--block-size", type=float, help="A block's side in metres.  [default: 10000]")
@click.option(
    "--shares", callback=_shares, help="Percent of the crop per stratum.  [default: 50,30,15]"
)
@click.option("--blocks", type=int, help="Blocks to draw per stratum.  [default: 15]")
@click.option("--pixels", type=int, help="Pixels to draw per block.  [default: 10]")
@click.option("--pixel-size", type=float, help="Their side in metres.  [default: the map's]")
@click.option(
    "--one-stage", is_flag=True, help="Draw pixels by class, with the next three options."
)
@click.option("--target-se", type=float, help="Of overall accuracy.  [default: 0.01]")
@click.option(
    "--users-accuracy",
    multiple=True,
    metavar="[CLASS=]SHARE",
    callback=_accuracies,
    help="What the map is expected to reach.  [default: 0.8]",
)
@click.option("--min-per-class", type=int, help="The fewest pixels of a class.  [default: 50]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier design, even if filled in.")
def design(path: str, output: str, **options: Any) -> None:
    """Draw a probability sample from MAP, and write its strata and field sheet.

    MAP is a raster of classes, or of a crop's share from 0 to 1.
    """
    from cubes.assess import designs

    given = {key: value for key, value in options.items() if value not in (None, (), {})}
    strata = designs.design(path, output, **given)
    shown = strata.drop(columns=["frame", "code"], errors="ignore")
    click.echo(shown.to_string(index=False, float_format="{:.6g}".format))
    click.echo(f"Wrote {output}. Fill in reference_class in sample.csv or in sample.gpkg.")


@click.command()
@click.argument("sample")
@click.option("--strata", required=True, metavar="STRATA", help="The table of strata.")
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
@click.option("--no-fpc", is_flag=True, help="Leave out the finite population correction.")
@click.option("--encoding", help="The files' encoding, such as cp1251, where it is not Unicode.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Where 1,234 leaves it open.")
def estimate(sample: str, strata: str, as_json: bool, no_fpc: bool, **spelling: Any) -> None:
    """Estimate areas and accuracies from SAMPLE, a filled field sheet."""
    from cubes.assess import estimates

    result = estimates.estimate(sample, strata, fpc=not no_fpc, **spelling)
    click.echo(json.dumps(result, indent=1, allow_nan=False) if as_json else _summary(result))


def _summary(result: dict[str, Any]) -> str:
    counts, total = result["sample"], result["total_area"]
    digits = max(0, 6 - len(str(int(total))))
    needs_both = any("se_two_stage" in warning for warning in result["warnings"])
    row = partial(_row, "se_two_stage" if needs_both else "se")
    rows = [("", "", "estimate", "SE of both stages" if needs_both else "SE", "95% interval")]
    rows += row("", "overall accuracy", result["overall_accuracy"], 3)
    for name, found in result["classes"].items():
        rows += row(name, "area", found["area"], digits)
        rows += row("", "regression area", found["regression_area"], digits)
        rows += row("", "user's accuracy", found["users_accuracy"], 3)
        rows += row("", "producer's accuracy", found["producers_accuracy"], 3)
    if pure := result["pure_pixels"]:
        rows += row("pure pixels", "overall accuracy", pure["overall_accuracy"], 3)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip("<<>>>", widths, strict=True))
    title = (
        f"A {result['design']} sample of {counts['visited']:,} visited units "
        f"({counts['unvisited']:,} unvisited) from {total:,.{digits}f} {result['area_unit']}"
    )
    return "\n".join([title, *(layout.format(*row) for row in rows)])


def _row(key: str, name: str, what: str, entry: dict[str, Any] | None, digits: int) -> list[Any]:
    if entry is None:
        return []
    numbers = (entry["estimate"], entry[key], *entry["ci95"])
    value, error, low, high = (f"{number:,.{digits}f}" for number in numbers)
    return [(name, what, value, error, f"{low} to {high}")]
