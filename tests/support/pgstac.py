"""A real STAC API on loopback: stac-fastapi over pgstac, in a PostgreSQL of its own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.servers import free_port, serving


def postgres_programs():
    """The folder of a PostgreSQL that has PostGIS, or None."""
    for control in sorted(Path("/usr/share/postgresql").glob("*/extension/postgis.control")):
        folder = Path("/usr/lib/postgresql", control.parents[1].name, "bin")
        if (folder / "initdb").exists():
            return folder
    return None


@contextmanager
def stac_api(items):
    """The URL of an API that holds `items`."""
    with tempfile.TemporaryDirectory() as name, _postgres(Path(name)) as env:
        folder, port = Path(name), free_port()
        _pypgstac(env, "migrate")
        collections = map(_collection, {item["collection"] for item in items})
        for kind, documents in (("collections", collections), ("items", items)):
            (folder / f"{kind}.ndjson").write_text("\n".join(map(json.dumps, documents)))
            _pypgstac(env, "load", kind, folder / f"{kind}.ndjson")
        app = ["--factory", "stac_fastapi.pgstac.app:create_app"]
        command = [sys.executable, "-m", "uvicorn", *app, "--host", "127.0.0.1", "--port", port]
        with serving(command, port, env=env):
            yield f"http://127.0.0.1:{port}"


@contextmanager
def _postgres(folder):
    programs, port = postgres_programs(), free_port()
    user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
    if user:
        shutil.chown(folder, user)

    def run(program, *arguments):
        command = [programs / program, "-D", folder / "db", *arguments]
        subprocess.run(command, check=True, capture_output=True, cwd=folder, user=user)

    run("initdb", "-A", "trust", "-E", "UTF8", "-U", "postgres", "--no-sync")
    options = f"-h 127.0.0.1 -p {port} -k {folder} -c fsync=off"
    run("pg_ctl", "-o", options, "-l", folder / "log", "-w", "start")
    try:
        address = {"PGHOST": "127.0.0.1", "PGPORT": str(port), "PGDATABASE": "postgres"}
        yield os.environ | address | {"PGUSER": "postgres", "PGPASSWORD": "test"}
    finally:
        run("pg_ctl", "-m", "fast", "stop")


def _pypgstac(env, *arguments):
    command = [Path(sys.executable).with_name("pypgstac"), *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def _collection(name):
    return {
        "type": "Collection",
        "stac_version": "1.0.0",
        "id": name,
        "description": name,
        "license": "other",
        "links": [],
        "extent": {
            "spatial": {"bbox": [[-180, -90, 180, 90]]},
            "temporal": {"interval": [["1980-01-01T00:00:00Z", None]]},
        },
    }
