"""A whole crop-type run beside other ways of making the same map. All input is simulated.

    python benchmarks/speed.py [headline] [tutorial] [remote] [workers]

The scene takes 1.3 GB. It is kept in $CROPCUBES_SCENES, or else in build/scenes.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import rasterio
import scene
import xarray as xr
from measuring import ONE_THREAD, judge, main, measure, require, run_recipe
from serving import slow_server

import pipelines

SIZE, LABELS, SMALL = 3072, 20_000, 192
RIVALS = Path(__file__).with_name("rivals.py")


def simulated(size: int = SIZE, labels: int = LABELS) -> Path:
    folder = Path(os.environ.get("CROPCUBES_SCENES", "build/scenes"), str(size)).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    scene.simulate(folder, size, labels)
    return folder


def warm_up(folder: Path) -> None:
    """Compile the kernels, which happens once per installation."""
    run_recipe(scene.recipe(simulated(SMALL, 1000), folder / "warm"))


def crops(output: Path) -> np.ndarray:
    return xr.open_zarr(output / "map.zarr", mask_and_scale=False)["crop"].values


def accuracy(output: Path, size: int) -> float:
    """Against the simulated truth, on every pixel."""
    land = scene.landscape(size)
    return float(np.mean(crops(output) == np.searchsorted(scene.CROPS, land.crops)[land.field]))


def headline(folder: Path) -> None:
    source, recipe = simulated(), scene.recipe(simulated(), folder / "ours")
    warm_up(folder)
    # Ours before and after, so that a machine whose speed drifts favours neither.
    before, capable = run_recipe(recipe), measure(RIVALS, "capable", source, folder)
    after, decoding = run_recipe(recipe), measure(RIVALS, "decode", source, folder)
    runs = {"cropcubes": before, "capable script": capable, "cropcubes again": after}
    for name, cost in (runs | {"decoding alone": decoding}).items():
        each = 1e6 * cost.cpu / SIZE**2
        print(f"{name}: {cost.cpu:.1f} s, {each:.2f} us a pixel, {cost.peak / 1e9:.2f} GB")
    ours, theirs, cpu = (
        accuracy(folder / "ours", SIZE),
        accuracy(folder, SIZE),
        (before.cpu + after.cpu) / 2,
    )
    print(f"Accuracy: {ours:.4f}, and the script's {theirs:.4f}")
    require(ours > theirs - 0.002, "accuracy")
    judge("The capable script's time over ours", capable.cpu / cpu, least=3)
    print(f"Our time over decoding: {cpu / decoding.cpu:.2f} (long-term goal: 2)")
    helping = min(measure("-m", "pipelines", "--help").wall for _ in range(3))
    judge("Seconds for --help", helping, most=0.5)


def tutorial(folder: Path) -> None:
    source = simulated(SMALL, 1000)
    warm_up(folder)
    ours, theirs = (
        run_recipe(scene.recipe(source, folder / "ours")),
        measure(RIVALS, "tutorial", source, folder),
    )
    scores = accuracy(folder / "ours", SMALL), accuracy(folder, SMALL)
    require(scores[0] > scores[1] - 0.005, "accuracy")
    print(
        f"On {SMALL} x {SMALL} pixels, start-up included: cropcubes {ours.cpu:.1f} s, the tutorial "
        f"{theirs.cpu:.1f} s, {theirs.cpu / ours.cpu:.1f} times as long; accuracy {scores[0]:.3f} "
        f"and {scores[1]:.3f}"
    )


def block_bytes(source: Path) -> int:
    total = 0
    for path in source.glob("S2*/*.tif"):
        with rasterio.open(path) as file:
            total += sum(file.block_size(1, *place) for place, _ in file.block_windows(1))
    return total


def remote(folder: Path) -> None:
    source = simulated()
    warm_up(folder)
    local = run_recipe(scene.recipe(source, folder / "local"))
    with slow_server(source, delay=0.05) as server:
        imagery = {"catalog": f"{server.url}/items.json", "max_cloud": 100}
        served = run_recipe(scene.recipe(source, folder / "served", imagery=imagery))
    require(np.array_equal(crops(folder / "local"), crops(folder / "served")), "the maps")
    print(
        f"Local {local.wall:.1f} s; at 50 ms a request {served.wall:.1f} s and "
        f"{served.peak / 1e9:.2f} GB, in {len(server.sizes):,} requests for "
        f"{sum(server.sizes) / 1e6:,.0f} MB"
    )
    judge("Wall time over the local run's", served.wall / local.wall, most=1.5)
    judge("Bytes over those of the blocks", sum(server.sizes) / block_bytes(source), most=1.2)


def tile_seconds(recipe: dict, workers: int) -> float:
    """The wall time of the stages that grow with the area, on workers that are already up."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    recipe, total = recipe | {"cluster": None}, 0.0
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        warm = scene.recipe(simulated(SMALL, 1000), Path(f"{recipe['output']}-warm"), tile_size=16)
        pipelines.run(warm | {"cluster": {"scheduler": client.scheduler.address}})
        for stage in ("labels", "sample", "assess", "predict", None):
            start = time.monotonic()
            pipelines.run(recipe, stage=stage)
            total += (time.monotonic() - start) * (stage in ("sample", "predict"))
    return total


def workers(folder: Path) -> None:
    source, counts = simulated(), (1, 2)
    warm_up(folder)
    whole = [
        run_recipe(scene.recipe(source, folder / f"{n}", cluster={"workers": n})).wall
        for n in counts
    ]
    require(np.array_equal(crops(folder / "1"), crops(folder / "2")), "the maps")
    tiles = [tile_seconds(scene.recipe(source, folder / f"tiles{n}"), n) for n in counts]
    alone, start = measure(RIVALS, "decode", source, folder).wall, time.monotonic()
    command = [sys.executable, RIVALS, "decode", source, folder]
    for process in [subprocess.Popen(command, env=os.environ | ONE_THREAD) for _ in range(2)]:
        process.wait()
    ceiling = 2 * alone / (time.monotonic() - start)
    print(f"Two independent processes do {ceiling:.2f} times the work of one here")
    print(
        f"Whole runs: {np.round(whole, 1).tolist()} s; tile stages: {np.round(tiles, 1).tolist()} s"
    )
    judge("Two workers over one, whole run", whole[0] / whole[1], least=1.7)
    judge("Two workers over one, stages over tiles", tiles[0] / tiles[1], least=1.7)


if __name__ == "__main__":
    main([headline, tutorial, remote, workers], __doc__)
