"""The products, run from recipes.

`run` and what it returns are the public interface; the modules behind them may change.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.running import Result, run

__all__ = ["Result", "run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without the scientific stack.
    if name not in __all__:
        raise AttributeError(f"module 'pipelines' has no attribute {name!r}")
    from pipelines import running

    return getattr(running, name)
