"""Finished pieces of a long run, kept so that a run which was stopped need not repeat them."""

import hashlib
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar
from zipfile import BadZipFile

import numpy as np
from mpi4py import MPI

from .. import __version__
from ..runtime.errors import shared_map
from ..runtime.progress import Progress, announce

T = TypeVar("T")
FOLDER = ".progress"


class Checkpoints:
    """Pieces are found by a digest of all that went into them. With no folder, none is kept."""

    def __init__(self, out: Path | None, inputs: Sequence[object], comm: MPI.Comm) -> None:
        digest = hashlib.sha256(__version__.encode())
        for each in inputs:
            digest.update(np.asarray(each).tobytes())
        self._folder = out and out / FOLDER / digest.hexdigest()[:16]
        self._comm = comm

    def map(
        self,
        stage: str,
        work: Callable[[T], list[np.ndarray]],
        items: Sequence[T],
        sizes: Sequence[int],
    ) -> list[list[np.ndarray]]:
        """The ranks share the items, by their sizes."""
        announce(f"{stage} ({len(items)})", self._comm)
        order, ranks = np.argsort(sizes, kind="stable")[::-1].tolist(), self._comm.size
        for k in range(ranks, len(order) - ranks + 1, 2 * ranks):
            order[k : k + ranks] = order[k : k + ranks][::-1]
        before = np.append(0, np.cumsum(np.take(sizes, order))) / max(sum(sizes), 1)

        def piece(number: int) -> list[np.ndarray]:
            progress.reach(before[order.index(number)])
            if self._folder is None:
                return work(items[number])
            path = self._folder / f"{stage.replace(' ', '-')}-{number}.npz"
            with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(path) as kept:
                return list(kept.values())
            arrays = work(items[number])
            with suppress(OSError):  # a full disk shows when the result is written
                self._folder.mkdir(parents=True, exist_ok=True)
                np.savez(path, *arrays)
            return arrays

        with Progress(stage, self._comm) as progress:
            found = dict(zip(order, shared_map(self._comm, piece, order), strict=True))
        return [found[number] for number in range(len(items))]


def forget(out: Path, comm: MPI.Comm) -> None:
    if comm.rank == 0:
        shutil.rmtree(out / FOLDER, ignore_errors=True)
