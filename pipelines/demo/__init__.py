"""Demos: simulated input, written as real input is, for the ordinary pipelines.

A product's module here has `simulate(folder)`, which writes the input and gives the recipe.
"""

import os
from pathlib import Path

import yaml

from cubes.files.storage import locate
from cubes.store.ownership import refuse_occupied
from cubes.store.record import Record
from pipelines.products import product_module

INPUT = "simulated"


def simulate(product: str, folder: str | os.PathLike[str]) -> Path:
    """Write the simulated input of a product's demo, offline, unless it is there.

    It goes to `simulated` in the folder, with a recipe whose output is the folder itself. Gives
    that recipe's path. The landscape may change from one version to the next.
    """
    demo, file = product_module(product, __name__), Path(folder, INPUT, f"{product}.yaml")
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        keys = demo.simulate(file.parent) | {"title": f"Simulated {product}", "output": ".."}
        recipe = yaml.safe_dump(keys, sort_keys=False)
        locate(file).write_bytes(f"# All the input of this recipe is simulated.\n{recipe}".encode())
    return file


def prepare(product: str, output: Path, *, overwrite: bool) -> Path:
    """`simulate`, after refusing a folder in which the demo could not then run."""
    is_begun = (
        Path(output, INPUT, f"{product}.yaml").exists() or Record(locate(output)).is_claimed()
    )
    if not (overwrite or is_begun):
        refuse_occupied(locate(output))
    return simulate(product, output)
