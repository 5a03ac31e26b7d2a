"""Footprints that are too large for the memory, in one temporary file for each machine."""

import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial

import numpy as np
from mpi4py import MPI

from ....runtime.errors import InputError, on_every_rank
from ....solvers.tensor.compiler import Struct
from .footprints import Block, Footprints, new_block_values
from .memory import CURE, MOST_HELD
from .region import MeshRegion


def check_disk(needed: float, what: str, comm: MPI.Comm) -> None:
    def check() -> None:
        if needed > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
            raise InputError(
                f"{what} need about {needed / 1e9:,.1f} GB in {folder}, which has only "
                f"{free / 1e9:,.1f} GB. {CURE}, or set TMPDIR to another folder."
            )

    on_every_rank(comm, check)


class FootprintsInFile(Footprints):
    """`blocks` come from the last step on. The rows that trials have read lately stay in memory."""

    def __init__(self, region: MeshRegion, blocks: Iterable[Block], sensors: int) -> None:
        self._file, placed = _written(blocks, region.comm)
        weakref.finalize(self, os.close, self._file)
        self._map = mmap.mmap(self._file, 0, prot=mmap.PROT_READ)
        rows = len(region.kept)
        offsets, _, counts = np.array(placed[::-1], np.int64).T.copy()
        mapped = [
            Block(np.ndarray((rows, count), np.float32, self._map, offset), 0, first, count)
            for offset, first, count in placed[::-1]
        ]
        super().__init__(region, mapped, sensors)
        longest = int(counts.max())
        lines = max(int(MOST_HELD / (4 * longest)), 4 * region.widest)
        self._cache = Struct(
            *(self._file, offsets, rows, lines, longest, new_block_values(lines, longest)),
            *(np.zeros(len(mapped) * rows, np.int32), np.full(lines, -1, np.int64), 0),
        )

    def _let_go(self) -> None:
        """The system keeps the pages while it has room, but no longer as this process's."""
        self._map.madvise(mmap.MADV_DONTNEED)


def _written(blocks: Iterable[Block], comm: MPI.Intracomm) -> tuple[int, list[list[int]]]:
    """A file that has no name left, and each block's offset, first reading and count."""
    placed, offset = [], 0
    with ExitStack() as stack:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        stack.callback(machine.Free)
        writes = machine.rank == 0
        handle, name = on_every_rank(comm, lambda: tempfile.mkstemp() if writes else (-1, ""))
        shared = machine.bcast(name)
        file = handle if writes else os.open(shared, os.O_RDONLY)
        machine.Barrier()
        if writes:
            os.unlink(name)
        stack.callback(os.close, file)
        for block in blocks:
            placed.append([offset, block.first, block.count])
            offset += 4 * len(block.values) * block.count
            on_every_rank(comm, partial(_append, file, block) if writes else lambda: None)
        return os.dup(file), placed


def _append(file: int, block: Block) -> None:
    try:
        with open(file, "ab", closefd=False) as stream:
            stream.write(np.ascontiguousarray(block.rows(slice(None))).data)
    except OSError as error:
        raise InputError(
            f"cannot keep the footprints in {tempfile.gettempdir()}: {error.strerror}. {CURE}, or "
            "set TMPDIR to another folder."
        ) from None
