"""How planning, run time and memory scale. All input is simulated, in a temporary folder.

    python benchmarks/scale.py [planning] [area] [memory]

Each measurement is made in a fresh process. Times are CPU seconds, so that other work on the
machine matters little; memory is the peak resident size. The exit code is 1 if a target is missed.
"""

import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import simulation
from measuring import judge, main

import pipelines
from cubes.compute.memory import USABLE, format_bytes
from cubes.stages.estimates import estimate
from pipelines import crop_type
from pipelines.recipes import read_recipe


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure_planning(recipe: dict[str, Any]) -> dict[str, Any]:
    """From a cold start to the frozen plan, written to disk."""
    pipelines.run(recipe, stage="plan")
    return {"seconds": time.process_time(), "peak": peak()}


def measure_run(recipe: dict[str, Any], warm_up: dict[str, Any]) -> dict[str, Any]:
    pipelines.run(warm_up, overwrite=True)  # Imports and compilation would flatter the ratio.
    start = time.process_time()
    pipelines.run(recipe, overwrite=True)
    return {"seconds": time.process_time() - start, "peak": peak()}


def measure_memory(recipe: dict[str, Any]) -> dict[str, Any]:
    settings = read_recipe(recipe)
    limit = estimate(crop_type.plan(settings)).memory
    pipelines.run(recipe, overwrite=True)
    return {"limit": limit, "peak": peak()}


def planning(folder: Path) -> None:
    recipe = apart(simulation.country, folder)
    found = apart(measure_planning, recipe)
    plan = json.loads(Path(recipe["output"], "work/plan/plan.json").read_text())
    size = Path(recipe["imagery"]["catalog"]).stat().st_size
    print(
        f"Planning {simulation.SQUARES:,} one-degree squares from {simulation.ITEMS:,} items "
        f"({format_bytes(size)}) on a grid of {plan['grid'][0]}: {found['seconds']:.0f} s, "
        f"{format_bytes(found['peak'])}"
    )
    judge("Seconds to plan", found["seconds"], most=120)
    judge("GB to plan", found["peak"] / 1e9, most=4)


def area(folder: Path) -> None:
    warm_up = apart(simulation.region, folder / "warm", 1, 1, 64)
    runs = []
    for rows, cols in ((1, 3), (5, 6)):
        recipe = apart(simulation.region, folder / f"{rows}x{cols}", rows, cols, 512)
        runs.append(run := apart(measure_run, recipe, warm_up))
        print(f"{rows * cols} tiles: {run['seconds']:.1f} s, {format_bytes(run['peak'])}")
    slower, larger = (runs[1][key] / runs[0][key] for key in ("seconds", "peak"))
    judge("The time of ten times the area", slower, most=11)
    judge("The memory of ten times the area", larger, most=1.1)


def memory(folder: Path) -> None:
    for size, step in ((512, 10), (1024, 10), (1024, 5)):
        recipe = apart(simulation.deep_tile, folder / f"{size}-{step}", size, step)
        found = apart(measure_memory, recipe)
        print(
            f"A tile of {size} pixels, 10 bands every {step} days: peak "
            f"{format_bytes(found['peak'])}, planned limit {format_bytes(found['limit'])}"
        )
        judge("The peak over the limit", found["peak"] / found["limit"], most=USABLE)


if __name__ == "__main__":
    main([planning, area, memory], __doc__)
