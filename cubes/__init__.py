"""From a STAC search to a map, on lazy xarray cubes.

The names exported here are the public interface; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cubes.errors import CropcubesError, InputError, ReadError, SearchError, StoreError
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
    from cubes.finishing.fields import summarise_fields
    from cubes.finishing.maps import sieve, smooth, uncertainty
    from cubes.finishing.suggestions import suggest_labels
    from cubes.labels.lidar.atl08 import read_atl08
    from cubes.labels.lidar.gedi import read_gedi
    from cubes.labels.reading import read_labels
    from cubes.labels.sampling import sample
    from cubes.models.model import Model, load_model
    from cubes.models.prediction import predict
    from cubes.models.training import suspect_labels, train
    from cubes.plots.figures import plot
    from cubes.plots.interactive import explore
    from cubes.store.opening import open_map
    from cubes.store.output import write
    from cubes.store.training_sets import open_training_set

__all__ = [
    "INDICES",
    "CropcubesError",
    "InputError",
    "Model",
    "ReadError",
    "SearchError",
    "StoreError",
    "__version__",
    "composites",
    "design",
    "estimate",
    "explore",
    "from_xarray",
    "harmonics",
    "load",
    "load_model",
    "open_map",
    "open_training_set",
    "plot",
    "predict",
    "read_atl08",
    "read_gedi",
    "read_labels",
    "sample",
    "search",
    "sieve",
    "smooth",
    "suggest_labels",
    "summarise_fields",
    "suspect_labels",
    "train",
    "trend",
    "uncertainty",
    "write",
]

# Imported on first use, so that the command line starts without the scientific stack.
_HOMES = {
    "INDICES": "features.indices",
    "Model": "models.model",
    "composites": "features.composites",
    "design": "assess.designs",
    "estimate": "assess.estimates",
    "explore": "plots.interactive",
    "from_xarray": "cube.adopt",
    "harmonics": "features.harmonics",
    "load": "cube.load",
    "load_model": "models.model",
    "open_map": "store.opening",
    "open_training_set": "store.training_sets",
    "plot": "plots.figures",
    "predict": "models.prediction",
    "read_atl08": "labels.lidar.atl08",
    "read_gedi": "labels.lidar.gedi",
    "read_labels": "labels.reading",
    "sample": "labels.sampling",
    "search": "catalog.search",
    "sieve": "finishing.maps",
    "smooth": "finishing.maps",
    "suggest_labels": "finishing.suggestions",
    "summarise_fields": "finishing.fields",
    "suspect_labels": "models.training",
    "train": "models.training",
    "trend": "features.trends",
    "uncertainty": "finishing.maps",
    "write": "store.output",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cubes' has no attribute {name!r}")
    return getattr(import_module(f"cubes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
