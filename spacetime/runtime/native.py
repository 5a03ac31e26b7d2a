"""Small C kernels for one rank's work. PyOP2's compiler would start PETSc, and is collective."""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError

FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]


class Native:
    """The functions of a C file. They take 64-bit integers, doubles and contiguous arrays."""

    def __init__(self, code: str) -> None:
        name = hashlib.sha256("\n".join([code, *FLAGS, _processor()]).encode()).hexdigest()[:20]
        with tempfile.TemporaryDirectory() as scratch:
            library = _cache_folder(Path(scratch)) / f"{name}.so"
            if not library.exists():
                _compile(code, library)
            self._library = ctypes.CDLL(str(library))

    def call(self, name: str, *arguments: int | float | np.ndarray) -> float:
        function = getattr(self._library, name)
        function.restype = ctypes.c_double
        return function(*map(_to_c, arguments))


@cache
def native(package: str, name: str) -> Native:
    return Native((files(package) / "kernels" / name).read_text())


def _cache_folder(fallback: Path) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "spacetime")
    folder = Path(os.environ.get("PYOP2_CACHE_DIR") or home) / "native"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else fallback


def _processor() -> str:
    """The nodes of a cluster share a cache, and may differ."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        if found := re.search(r"^(flags|Features).*", file.read(8192), re.MULTILINE):
            return found[0]
    return platform.machine()


def _compile(code: str, library: Path) -> None:
    compiler = next(filter(None, map(shutil.which, ("mpicc", "cc", "gcc"))), None)
    if compiler is None:
        raise InputError("spacetime needs a C compiler on the PATH: mpicc, cc or gcc")
    # Ranks may compile at the same time, so each renames a whole file into place.
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        source, built = Path(scratch, "kernel.c"), Path(scratch, library.name)
        source.write_text(code)
        for tuning in (["-march=native"], []):
            words = [compiler, *FLAGS, *tuning, str(source), "-o", str(built), "-lm"]
            done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            if done.returncode == 0:
                built.replace(library)
                return
    raise RuntimeError(f"{compiler} could not compile a kernel:\n{done.stderr}")


def _to_c(argument: int | float | np.ndarray) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("the kernels take contiguous arrays only")
        return ctypes.c_void_p(argument.__array_interface__["data"][0])
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)
