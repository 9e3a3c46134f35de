"""Commands in Linux namespaces of their own: without a network, or without a folder."""

import os
import subprocess

import pytest


def only_loopback():
    """A prefix that leaves a command, and all that it starts, no interface but loopback."""
    return _unshared("--net", 'ip link set lo up && exec "$@"', "_")


def hiding(folder):
    """A prefix under which `folder` looks empty, as it would from another machine."""
    return _unshared("--mount", 'mount -t tmpfs none "$0" && exec "$@"', str(folder))


def _unshared(kind, script, argument):
    as_root = [] if os.getuid() == 0 else ["--map-root-user"]
    prefix = ["unshare", *as_root, kind, "sh", "-c", script, argument]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"`unshare {kind}` does not work here")
    return prefix
