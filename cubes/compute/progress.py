"""Progress: a bar on a terminal or in a notebook, plain log lines anywhere else."""

import logging
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from markupsafe import Markup

from cubes.compute.notebooks import in_notebook, show

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


def progress(stage: str, done: int, total: int) -> AbstractContextManager[Callable[[], None]]:
    """Show a stage's progress. Call what this gives once for each further unit finished."""
    stage = re.sub(r"-[0-9a-f]{8,}", "", stage)  # A round's digest says nothing to a reader.
    if in_notebook():
        return _cell_bar(stage, done, total)
    return (_bar if sys.stderr.isatty() else _lines)(stage, done, total)


@contextmanager
def _bar(stage: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
    with bars.Progress(f"{stage:8}", *columns, console=Console(stderr=True)) as shown:
        task = shown.add_task(stage, total=total, completed=done)
        yield lambda: shown.advance(task)


@contextmanager
def _cell_bar(stage: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    bar = Markup('<progress value="{1}" max="{2}"></progress> {0}: {1:,} of {2:,}')
    update, last = show(bar.format(stage, done, total)), time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if done == total or time.monotonic() - last > 0.5:
            last = time.monotonic()
            update(bar.format(stage, done, total))

    yield advance


@contextmanager
def _lines(stage: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    started = last = time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            log.info("%s: %d of %d done after %.0f s", stage, done, total, last - started)

    log.info("%s: %d to do%s", stage, total - done, f", {done} kept from before" if done else "")
    yield advance
