"""The one way in which kernels are compiled."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the machine code on disk.

    Fast maths stay off: a pixel must give the same bits whether it falls in a vector lane
    or in a loop's remainder, or the map would depend on the tile size.
    """
    compiler = numba.njit(nogil=True, cache=True, error_model="numpy")
    try:
        return compiler(function)
    except RuntimeError:  # Neither the installation nor the home folder is writable.
        setattr(numba.config, "CACHE_DIR", str(_private_folder()))  # noqa: B010
        return compiler(function)


def _private_folder() -> Path:
    # Numba executes what it finds in its cache, so nobody else may be able to write there.
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"cropcubes-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="cropcubes-kernels-"))
