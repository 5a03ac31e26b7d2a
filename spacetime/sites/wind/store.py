"""What is computed once for a site, kept on disk under a digest of all that went into it."""

import hashlib
import mmap
import os
import re
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from mpi4py import MPI

from ...runtime.errors import InputError, on_every_rank, on_first_rank
from ...runtime.files import written
from ...runtime.progress import with_progress

VARIABLE = "SPACETIME_SITES"
MOST_BYTES, LEAST_AGE = 5e9, 86400  # beyond both, the sites that were used longest ago go
CURE = f"Set {VARIABLE} to a folder with room, which all ranks can write"


def digest(arrays: Iterable[np.ndarray | float], code: Iterable[Path]) -> str:
    """The code counts too, so that a changed model never reads an earlier one's work."""
    total = hashlib.sha256()
    for each in arrays:
        total.update(f"{np.shape(each)}".encode() + (np.round(each, 6) + 0.0).tobytes())
    for path in code:
        total.update(path.read_bytes())
    return total.hexdigest()[:16]


def site_folder(name: str, comm: MPI.Comm) -> Path:
    def make() -> Path:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "spacetime")
        sites = os.environ.get(VARIABLE) or Path(os.environ.get("SPACETIME_CACHE") or home, "sites")
        folder = Path(sites, name).absolute()
        with _explaining_errors(folder):
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                _prune(folder.parent)
        with suppress(OSError):  # a finished site may be read-only
            os.utime(folder)
        return folder

    folder = on_first_rank(comm, make)
    if not all(comm.allgather(folder.exists())):
        raise InputError(f"some ranks cannot see {folder}. {CURE}.")
    return folder


@contextmanager
def stored(path: Path) -> Iterator[IO[bytes]]:
    with _explaining_errors(path.parent), written(path) as file:
        yield file


def seal(file: IO[bytes]) -> None:
    """Ends a file that is being `stored` with its checksum."""
    file.flush()
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        file.write(zlib.crc32(content).to_bytes(4))


def is_intact(path: Path) -> bool:
    """Whether it is there, and as it was sealed."""
    with suppress(OSError, ValueError):
        content = np.memmap(path, np.uint8, "r")
        return zlib.crc32(content[:-4].data).to_bytes(4) == content[-4:].tobytes()
    return False


def share_out(
    work: Callable[[int], object], items: Sequence[int], what: str, comm: MPI.Comm
) -> None:
    """The ranks take the items in turn."""

    def own_share() -> None:
        for item in with_progress(items[comm.rank :: comm.size], what, comm):
            work(item)

    on_every_rank(comm, own_share)


def _prune(sites: Path) -> None:
    with suppress(OSError):
        ours = [each for each in sites.iterdir() if re.fullmatch(r"site-[0-9a-f]{16}", each.name)]
        total = 0
        for folder in sorted(ours, key=lambda each: -each.stat().st_mtime):
            total += sum(each.stat().st_size for each in folder.iterdir())
            if total > MOST_BYTES and time.time() - folder.stat().st_mtime > LEAST_AGE:
                shutil.rmtree(folder)


@contextmanager
def _explaining_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot keep the site's wind in {folder}: {error}. {CURE}.") from None
