"""Each product's cost per pixel, on its demo's simulated landscape made larger.

    python benchmarks/products.py [crop_type] [crop_height] [vegetation_height] ...

Features and models are the defaults. Training and planning are left out of the cost per pixel,
since they grow with the labels rather than with the area.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml
from measuring import main
from scale import apart, peak

import pipelines
from pipelines.products import PRODUCTS, product_module

CHINA = 9.6e6 * 10_000
"""Pixels of 10 m."""

_SIZES = dict.fromkeys(PRODUCTS, 1024) | {"vegetation-height": 512, "in-season": 512}
_BY_LABELS = ("plan", "shot-model", "train", "assess", "benchmark")
_FEW_EPOCHS = {"epochs": 8, "patches": 32}  # Prediction costs the same after any number.


def stage_seconds(recipe: Path, product: str) -> tuple[dict[str, float], int]:
    seconds = {}
    for stage in product_module(product).STAGES:
        start = time.process_time()
        pipelines.run(recipe, stage=stage)
        seconds[stage] = time.process_time() - start
    return seconds, peak()


def simulate(product: str, folder: Path) -> dict[str, Any]:
    return product_module(product, "pipelines.demo").simulate(folder, _SIZES[product])


def benchmark(product: str) -> Callable[[Path], None]:
    def run(folder: Path) -> None:
        recipe = apart(simulate, product, folder) | {"output": "out", "cluster": {"workers": 0}}
        recipe["model"] = _FEW_EPOCHS if product == "refine-labels" else {}
        (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))
        seconds, memory = apart(stage_seconds, folder / "recipe.yaml", product)
        fixed = sum(seconds.pop(stage, 0) for stage in _BY_LABELS)
        each = sum(seconds.values()) / _SIZES[product] ** 2
        print(
            f"{product}: {1e6 * each:.0f} us a pixel, {fixed:.0f} s to plan and train, "
            f"{memory / 1e9:.2f} GB; China at 10 m, extrapolated: {each * CHINA / 3600:,.0f} CPU h",
            "\n   ",
            {stage: round(value, 1) for stage, value in seconds.items()},
            flush=True,
        )

    run.__name__ = product.replace("-", "_")
    return run


if __name__ == "__main__":
    main(list(map(benchmark, PRODUCTS)), __doc__)
