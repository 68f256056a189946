"""Calls a function of `libraries.py` in a new process."""

import pickle
import subprocess
import sys
from collections.abc import Callable

from fvfenicsx.errors import InputError
from fvfenicsx.formats.readers import libraries


def isolated[T](task: Callable[..., T], *arguments: object) -> T:
    """The task's result. What is unpickled comes from that process, never from a file."""
    done = subprocess.run(
        [sys.executable, "-P", libraries.__file__],
        input=pickle.dumps((task.__name__, arguments)),
        capture_output=True,
    )
    if done.returncode < 0:
        raise InputError(
            f"it is damaged, or too large: the library that reads it ended on signal "
            f"{-done.returncode}"
        )
    if done.returncode:
        raise RuntimeError(f"a mesh reader failed:\n{done.stderr.decode(errors='replace')}")
    result, fault = pickle.loads(done.stdout)
    if fault:
        raise InputError(f"it is truncated or damaged: {' '.join(fault.split())}")
    return result
