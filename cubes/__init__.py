"""From a STAC search to a map, on lazy xarray cubes.

The names exported here are the public interface; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cubes.errors import CropcubesError, InputError, ReadError, SearchError
from cubes.version import __version__

if TYPE_CHECKING:
    from cubes.assess.designs import design
    from cubes.assess.estimates import estimate
    from cubes.catalog.search import search
    from cubes.cube.adopt import from_xarray
    from cubes.cube.load import load
    from cubes.features.composites import composites
    from cubes.features.harmonics import harmonics
    from cubes.features.indices import INDICES
    from cubes.features.trends import trend
    from cubes.labels.lidar.atl08 import read_atl08
    from cubes.labels.lidar.gedi import read_gedi
    from cubes.labels.reading import read_labels
    from cubes.labels.sampling import sample
    from cubes.models.model import Model, load_model
    from cubes.models.prediction import predict
    from cubes.models.training import train
    from cubes.store.output import write
    from cubes.store.training_sets import open_training_set

__all__ = [
    "INDICES",
    "CropcubesError",
    "InputError",
    "Model",
    "ReadError",
    "SearchError",
    "__version__",
    "composites",
    "design",
    "estimate",
    "from_xarray",
    "harmonics",
    "load",
    "load_model",
    "open_training_set",
    "predict",
    "read_atl08",
    "read_gedi",
    "read_labels",
    "sample",
    "search",
    "train",
    "trend",
    "write",
]

# Imported on first use, so that the command line starts without the scientific stack.
_HOMES = {
    "INDICES": "features.indices",
    "Model": "models.model",
    "composites": "features.composites",
    "design": "assess.designs",
    "estimate": "assess.estimates",
    "from_xarray": "cube.adopt",
    "harmonics": "features.harmonics",
    "load": "cube.load",
    "load_model": "models.model",
    "open_training_set": "store.training_sets",
    "predict": "models.prediction",
    "read_atl08": "labels.lidar.atl08",
    "read_gedi": "labels.lidar.gedi",
    "read_labels": "labels.reading",
    "sample": "labels.sampling",
    "search": "catalog.search",
    "train": "models.training",
    "trend": "features.trends",
    "write": "store.output",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cubes' has no attribute {name!r}")
    return getattr(import_module(f"cubes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
