"""The command `cropcubes`."""

import gc
import logging
import signal
import sys
from typing import NoReturn

import click

from cubes.errors import CropcubesError, InputError
from cubes.version import __version__
from pipelines.commands import indexing, inspecting, making, surveys
from pipelines.products import LOGGERS

BAD_INPUT, FAILED = 2, 1
"""Exit codes. After the first, running again unchanged is pointless; after the second it is not."""


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cropcubes")
def commands() -> None:
    """Crop and vegetation maps from satellite catalogs."""


for _command in (
    making.init,
    making.run,
    making.demo,
    indexing.index,
    inspecting.plan,
    inspecting.status,
    surveys.design,
    surveys.estimate,
):
    commands.add_command(_command)


class _LogLines(logging.Handler):
    """Plain lines on whatever `sys.stderr` is now, so that a progress bar can step aside."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _terminate(number: int, frame: object) -> NoReturn:
    # Unwinding, unlike the default of dying at once, shuts down a cluster that was started.
    raise SystemExit(128 + number)


def main() -> None:
    """Run a command, turning the errors meant for users into one line and an exit code."""
    for logger in map(logging.getLogger, LOGGERS):
        logger.addHandler(_LogLines())
        logger.setLevel(logging.INFO)
        logger.propagate = False
    signal.signal(signal.SIGTERM, _terminate)
    # Imports make a million objects that never die, and searching them for cycles takes seconds.
    gc.set_threshold(100_000)
    try:
        commands(prog_name="cropcubes")
    except CropcubesError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    finally:
        gc.freeze()
