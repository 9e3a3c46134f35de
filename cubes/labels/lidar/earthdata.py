"""Finding and fetching NASA's granules through earthaccess, which is an extra."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from types import ModuleType

import shapely

from cubes.errors import InputError, ReadError, SearchError
from cubes.files.secrets import redact
from cubes.files.storage import Location, locate, watching
from cubes.labels.lidar.granules import HDF5_SUFFIXES
from cubes.seasons import Period


def search_granules(
    short_name: str, version: str, area: shapely.Geometry, period: Period
) -> list[str]:
    """The addresses of a product's granules over the box of an area. Needs no account."""
    earthaccess = _earthaccess()
    times = (period.start, period.end - timedelta(seconds=1))
    try:
        granules = earthaccess.search_data(
            short_name=short_name,
            version=version,
            bounding_box=tuple(area.bounds),
            temporal=tuple(f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in times),
        )
    except Exception as error:  # It raises bare RuntimeErrors, and those of its HTTP client.
        raise SearchError(
            f"NASA Earthdata did not answer the search for {short_name} ({redact(error)}). "
            "Run again later."
        ) from None
    links = {link for granule in granules for link in granule.data_links(access="external")}
    return sorted(link for link in links if link.lower().endswith(HDF5_SUFFIXES))


@contextmanager
def fetched(url: str, keep_in: Location | None = None) -> Iterator[Location]:
    """A granule from `search_granules` as a file. It is deleted afterwards, unless kept."""
    kept = keep_in / Location(url).name if keep_in else None
    if kept and kept.exists():
        yield kept
        return
    with tempfile.TemporaryDirectory(prefix="cropcubes-") as folder:
        file = _download(url, Path(folder))
        if kept:
            with watching(None):  # The copy is the user's, and no part of a run's output.
                kept.upload(file)
        yield locate(file)


def _download(url: str, folder: Path) -> Path:
    earthaccess = _earthaccess()
    try:
        _log_in(earthaccess)
        files = earthaccess.download([url], folder, threads=1, show_progress=False)
    except InputError:
        raise
    except Exception as error:
        raise ReadError(
            f"Cannot fetch {redact(url)} ({redact(error)}). Check your Earthdata Login, and run "
            "again; finished work is kept."
        ) from None
    if not files or not Path(files[0]).is_file():
        raise ReadError(f"earthaccess gave no file for {redact(url)}. Run again later.")
    return Path(files[0])


def _log_in(earthaccess: ModuleType) -> None:
    """Never by its default, which would wait on a worker for someone to type a password."""
    for strategy in ("environment", "netrc"):
        with suppress(earthaccess.exceptions.LoginStrategyUnavailable):
            if earthaccess.login(strategy=strategy).authenticated:
                return
    raise InputError(
        "Fetching granules needs an Earthdata Login. On every worker, set EARTHDATA_TOKEN, or "
        "EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or add the login to ~/.netrc."
    )


def _earthaccess() -> ModuleType:
    try:
        import earthaccess
    except ImportError:
        raise InputError(
            "Finding granules needs earthaccess. Install it with: "
            'pip install "cropcubes[earthaccess]"'
        ) from None
    return earthaccess
