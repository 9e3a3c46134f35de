"""Processes that are killed with SIGKILL at a chosen step."""

import multiprocessing
import os
import re
import signal
import sys

import pipelines

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["pipelines.running", "pipelines.crop_type", "xgboost"])


def die_at(pattern, count=1, unless=None):
    """Die just before the `count`th file operation that matches, as in `os.rename /a/b`.

    With the path `unless`, only the first process to get there dies.
    """
    seen = []

    def hook(event, arguments):
        if event in ("open", "os.rename", "os.remove", "shutil.rmtree"):
            path = arguments[event == "os.rename"]
            if re.search(pattern, f"{event} {path}"):
                seen.append(path)
                if len(seen) == count and (unless is None or _is_first(unless)):
                    os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def _is_first(marker):
    try:
        marker.mkdir()
    except FileExistsError:
        return False
    return True


def run_until_killed(recipe, pattern, count=1, **options):
    process = _PROCESSES.Process(target=_run, args=(recipe, pattern, count, options))
    process.start()
    process.join(240)
    code = process.exitcode
    process.kill()
    assert code == -signal.SIGKILL, f"the run never reached {pattern}"


def _run(recipe, pattern, count, options):
    die_at(pattern, count)
    pipelines.run(recipe, **options)
