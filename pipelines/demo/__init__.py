"""Demos: simulated input, written as real input is, for the ordinary pipelines.

A product's module here has `simulate(folder)`, which writes the input and gives the recipe.
"""

from pathlib import Path
from types import ModuleType

import yaml

from cubes.files.storage import locate
from cubes.store.record import Record, refuse_occupied

INPUT = "simulated"


def prepare(demo: ModuleType, output: Path, *, overwrite: bool) -> Path:
    """Write a demo's input inside `output`, unless it is there, and give its recipe's path."""
    file = output / INPUT / f"{demo.__name__.rpartition('.')[2].replace('_', '-')}.yaml"
    if not file.exists():
        if not (overwrite or Record(locate(output)).is_claimed()):
            refuse_occupied(locate(output))
        file.parent.mkdir(parents=True, exist_ok=True)
        recipe = yaml.safe_dump(demo.simulate(file.parent) | {"output": ".."}, sort_keys=False)
        locate(file).write_bytes(f"# All the input of this recipe is simulated.\n{recipe}".encode())
    return file
