"""Print the path of the newest or the oldest supported CPython that is on the PATH or that pyenv has."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

#: Pre-releases and free-threaded builds lack wheels, so they print nothing.
PROBE = """
import sys, sysconfig
usual = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
if usual and sys.version_info.releaselevel == "final":
    import ensurepip
    print(*sys.version_info[:3])
"""


def version_of(program):
    """Empty if the program doesn't run, as with pyenv's shim for a version that isn't selected."""
    try:
        printed = subprocess.run([program, "-c", PROBE], capture_output=True, timeout=60).stdout
        return tuple(map(int, printed.split()))
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return ()


def programs():
    yield Path(sys.executable)
    for folder in os.get_exec_path():
        yield from (path for path in Path(folder).glob("python3*") if re.fullmatch(r"python3(\.\d+)?", path.name))
    yield from Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv").glob("versions/*/bin/python3")


required = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["requires-python"]
least = tuple(map(int, re.findall(r"\d+", required)))
found = {version: program for program in programs() if (version := version_of(program)) >= least}
print(found[{"newest": max, "oldest": min}[sys.argv[1]](found)])
