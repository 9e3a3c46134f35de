"""The products, run from recipes.

The names exported here are the public interface; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.demo import simulate
    from pipelines.running import Result, run

__all__ = ["Result", "run", "simulate"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without the scientific stack.
    if name not in __all__:
        raise AttributeError(f"module 'pipelines' has no attribute {name!r}")
    return getattr(
        import_module("pipelines.demo" if name == "simulate" else "pipelines.running"), name
    )
