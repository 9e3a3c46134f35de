"""Ctrl-C and SIGTERM, handled so that neither leaves a cluster running."""

import signal
import sys
import threading
from _thread import interrupt_main
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

_FATAL = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_MOST_HELD = 2


@contextmanager
def unwinding() -> Iterator[None]:
    """Turn signals that would end the process on the spot into `SystemExit`.

    A handler that the program has set itself is left alone.
    """

    def leave(number: int, frame: object) -> NoReturn:
        raise SystemExit(128 + number)

    fatal = [number for number in _FATAL if signal.getsignal(number) is signal.SIG_DFL]
    with _handled(fatal, leave), _repeating_lost_signals():
        yield


@contextmanager
def _repeating_lost_signals() -> Iterator[None]:
    """Python drops what a handler raises during garbage collection, which Dask hooks into."""
    before = sys.unraisablehook

    def repeat(lost: Any) -> None:
        codes = {128 + number: number for number in _FATAL}
        number = codes.get(lost.exc_value.code) if lost.exc_type is SystemExit else None
        number = signal.SIGINT if lost.exc_type is KeyboardInterrupt else number
        if number is None:
            before(lost)
        else:
            threading.Timer(0.05, interrupt_main, [number]).start()

    if threading.current_thread() is threading.main_thread():
        sys.unraisablehook = repeat
    try:
        yield
    finally:
        if sys.unraisablehook is repeat:
            sys.unraisablehook = before


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold signals back until the block ends. Whoever sends a third one gets through."""
    held: list[int] = []

    def hold(number: int, frame: object) -> None:
        held.append(number)
        if len(held) > _MOST_HELD:
            held.clear()
            raise KeyboardInterrupt

    try:
        with _handled([n for n in (signal.SIGINT, *_FATAL) if callable(signal.getsignal(n))], hold):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def closed_in_peace() -> Iterator[ExitStack]:
    """An `ExitStack` whose unwinding a further signal does not cut short."""
    opened = ExitStack()
    try:
        yield opened
    finally:
        with uninterrupted():
            opened.close()


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()  # Python lets no other thread set handlers.
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
