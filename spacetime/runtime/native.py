"""Compiling C. PyOP2's compiler would start PETSc, which an open site does not need."""

import ctypes
import fcntl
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
from .files import written

FLAGS = ["-std=gnu11", "-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
BUFFER, WHOLE = ctypes.c_char * 0, int | np.integer


class Native:
    """The functions of a C file. They take 64-bit integers, doubles and contiguous arrays."""

    def __init__(self, code: str) -> None:
        self._library = compiled(code)

    def call(self, name: str, *arguments: Any) -> float:
        function = getattr(self._library, name)
        function.restype = ctypes.c_double
        return function(*map(to_c, arguments))


@cache
def native(package: str, *names: str) -> Native:
    """These files are compiled as one."""
    return Native("\n".join((files(package) / "kernels" / name).read_text() for name in names))


@cache
def compiled(code: str, *flags: str) -> ctypes.CDLL:
    """From the cache, if any rank has compiled it. PYOP2_CFLAGS holds as it does for PyOP2."""
    words = [*FLAGS, *flags, *os.environ.get("PYOP2_CFLAGS", "").split()]
    name = hashlib.sha256("\n".join([code, *words, _processor()]).encode()).hexdigest()[:20]
    with tempfile.TemporaryDirectory() as scratch:
        library = _cache_folder(Path(scratch)) / f"{name}.so"
        if not library.exists():
            with library.with_suffix(".lock").open("a") as lock:
                with suppress(OSError):  # with no locks, each rank compiles it
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if not library.exists():
                    _compile(code, words, library, Path(scratch))
        return ctypes.CDLL(str(library))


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


def _compile(code: str, flags: list[str], library: Path, scratch: Path) -> None:
    compiler = next(filter(None, map(shutil.which, ("mpicc", "cc", "gcc"))), None)
    if compiler is None:
        raise InputError("spacetime needs a C compiler on the PATH: mpicc, cc or gcc")
    source, built = scratch / "kernel.c", scratch / "kernel.so"
    source.write_text(code)
    for tuning in (["-march=native"], []):
        words = [compiler, *tuning, *flags, str(source), "-o", str(built), "-lm"]
        done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode == 0:
            with written(library) as file:
                file.write(built.read_bytes())
            return
    raise RuntimeError(f"{compiler} could not compile a kernel:\n{done.stderr}")


def to_c(argument: Any) -> Any:
    """A list of arrays becomes an array of pointers. What ctypes has made is passed as it is."""
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        if not flags.c_contiguous:
            raise ValueError("the kernels take contiguous arrays only")
        # The first is three times as quick, and a search makes thousands of short calls.
        return BUFFER.from_buffer(argument) if flags.writeable else argument.ctypes
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    if isinstance(argument, list):
        return (ctypes.c_void_p * len(argument))(*(each.ctypes.data for each in argument))
    return ctypes.c_int64(argument) if isinstance(argument, WHOLE) else argument
