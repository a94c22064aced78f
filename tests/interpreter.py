"""Run code in an interpreter that has imported nothing yet."""

import os
import subprocess
import sys
from pathlib import Path

import pykoopman_stable

# Collecting garbage during the hosts' imports takes a third of their time.
RARE_COLLECTIONS = "import gc; gc.set_threshold(100_000)\n"


def environment(*folders):
    """Variables under which Python finds the package under test, and ``folders``."""
    root = Path(pykoopman_stable.__file__).parents[1]
    paths = filter(None, [*folders, root, os.getenv("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}


def run_python(code, *arguments, cwd=None, folders=()):
    command = [sys.executable, "-c", RARE_COLLECTIONS + code, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=environment(*folders)
    )
