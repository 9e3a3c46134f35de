"""Timing a whole process, and reporting against a target."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

missed: list[str] = []


@dataclass(frozen=True)
class Cost:
    cpu: float
    """User and system seconds, from the interpreter's start to its end."""
    wall: float
    peak: int
    """Resident bytes."""


def measure(*arguments: Any) -> Cost:
    """Run Python with these arguments, on one thread."""
    with tempfile.TemporaryFile() as said:
        start, command = time.monotonic(), [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=said, stderr=said)
        _, status, used = os.wait4(process.pid, 0)
        wall, process.returncode = time.monotonic() - start, status
        if status:
            said.seek(0)
            sys.exit(said.read().decode())
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(used.ru_utime + used.ru_stime, wall, used.ru_maxrss * unit)


def run_recipe(recipe: dict[str, Any]) -> Cost:
    """`cropcubes run`, afresh."""
    file = Path(recipe["output"]).parent / "benchmark.yaml"
    file.write_text(yaml.safe_dump(recipe))
    return measure("-m", "pipelines", "run", file, "--overwrite")


def judge(what: str, ratio: float, *, least: float = 0, most: float = float("inf")) -> None:
    is_met = least <= ratio <= most
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(f"{what}: {ratio:,.2f} (target: {target}){'' if is_met else ', MISSED'}", flush=True)
    missed.extend([] if is_met else [what])


def require(is_equal: Any, what: str) -> None:
    if not is_equal:
        sys.exit(f"The results differ, so their times say nothing: {what}")


def main(benchmarks: list[Any], usage: str | None) -> None:
    """Run those named on the command line, or all. The exit code is 1 if a target is missed."""
    known = {function.__name__: function for function in benchmarks}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(usage)
    for name in sys.argv[1:] or known:
        with tempfile.TemporaryDirectory(prefix="cropcubes-") as folder:
            known[name](Path(folder))
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
