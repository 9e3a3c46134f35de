"""Showing things in a Jupyter notebook, without widgets, which many hubs lack."""

import sys
from collections.abc import Callable

from markupsafe import Markup

from cubes.files.secrets import redact


def in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


def show(html: Markup) -> Callable[[Markup], None]:
    """Display HTML under the running cell. What this gives replaces it."""
    from IPython.display import display

    handle = display({"text/html": str(html)}, raw=True, display_id=True)
    return lambda later: handle.update({"text/html": str(later)}, raw=True)


def show_dashboard(link: str | None) -> None:
    """A notebook shows no log lines, so there the link is displayed."""
    if link and in_notebook():
        show(Markup('Dask dashboard: <a href="{0}" target="_blank">{0}</a>').format(redact(link)))
