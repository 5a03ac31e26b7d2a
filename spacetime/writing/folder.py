"""Replacing a folder's results so that a run that is killed, or fails, damages nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from mpi4py import MPI

from ..errors import InputError, on_first_rank

STAGING_PREFIX = ".unfinished-"


class ResultFolder:
    """Files are written in a hidden subfolder, and renamed into place when all are complete."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = folder, comm
        self._written: list[str] = []
        self._outdated: list[str] = []

    def __enter__(self) -> "ResultFolder":
        with self._explaining_errors():
            self._staging = on_first_rank(self._comm, self._create_staging)
        return self

    def path(self, name: str) -> Path:
        """Where to write the file `name`. Files take their places in the order of these calls."""
        self._written.append(name)
        return self._staging / name

    def discard(self, name: str) -> None:
        """This run makes no such file, and an earlier run's would pass for this one's."""
        self._outdated.append(name)

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            with self._explaining_errors():
                if error is None:
                    on_first_rank(self._comm, self._commit)
                elif isinstance(error, OSError):
                    raise error
        finally:
            if self._comm.rank == 0:
                shutil.rmtree(self._staging, ignore_errors=True)

    def _create_staging(self) -> Path:
        if self._folder.exists() and not self._folder.is_dir():
            raise NotADirectoryError("it is a file, not a folder")
        self._folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=self._folder))

    def _commit(self) -> None:
        for name in self._written:
            if (self._folder / name).is_dir():
                raise IsADirectoryError(f"{name} is a folder")
            with (self._staging / name).open("rb") as file:
                os.fsync(file.fileno())
        for name in self._written:
            (self._staging / name).replace(self._folder / name)
        for name in self._outdated:
            (self._folder / name).unlink(missing_ok=True)
        self._staging.rmdir()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise InputError(f"cannot write the results to {self._folder}: {cause}") from None


def check_writable(folder: Path, comm: MPI.Comm) -> None:
    """Finds out before a long solve, not after it."""
    with ResultFolder(folder, comm):
        pass
