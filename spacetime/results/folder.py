"""Replacing a folder's results so that a run that is killed, or fails, damages nothing."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from types import TracebackType

from mpi4py import MPI

from ..runtime.errors import InputError, notice, on_first_rank
from .ownership import Ownership

STAGING_PREFIX, LOCK = ".unfinished-", ".lock"


class ResultFolder:
    """Files are written in a hidden subfolder, and renamed into place when all are complete.

    They replace only our own. If they `are_named` by the user, they replace any.
    """

    def __init__(
        self, folder: Path, comm: MPI.Comm, inputs: Iterable[Path] = (), are_named: bool = False
    ) -> None:
        self._target, self._comm = folder, comm
        self._inputs, self._are_named = list(inputs), are_named
        self._written: list[str] = []
        self._outdated: list[str] = []
        self._failure: Exception | None = None

    def __enter__(self) -> "ResultFolder":
        with self._explaining_errors():
            self.folder = on_first_rank(self._comm, self._create_staging)
        return self

    def path(self, name: str) -> Path:
        """Where to write the file `name`. Files take their places in the order of these calls."""
        self._written.append(name)
        return self.folder / name

    def add(self, write_files: Callable[[Path], object], earlier: Iterable[str] = ()) -> None:
        """One rank writes files into the hidden folder.

        Any of the `earlier` files that it does not write would pass for this run's, and go.
        """

        def write() -> list[str]:
            write_files(self.folder)
            return sorted({path.name for path in self.folder.iterdir()} - set(self._written))

        written = on_first_rank(self._comm, write)
        self._written += written
        self._outdated += [name for name in earlier if name not in written]

    def add_views(
        self,
        write_views: Callable[..., object],
        plots: bool,
        earlier: Iterable[str],
        fatal: tuple[type[Exception], ...] = (),
    ) -> None:
        """If they fail, the result still takes its place, with its tables if they can be had.

        The failure is raised once it has. One of the `fatal` kinds leaves the folder as it was.
        """

        def remove_views() -> None:
            for name in {path.name for path in self.folder.iterdir()} - set(self._written):
                (self.folder / name).unlink()

        for draws in dict.fromkeys([plots, False]):
            try:
                write_views(self.folder, plots=draws, comm=self._comm)
                break
            except fatal:
                raise
            except Exception as error:
                self._failure = self._failure or error
                on_first_rank(self._comm, remove_views)
        self.add(lambda folder: None, earlier)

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
                shutil.rmtree(self.folder, ignore_errors=True)
        if error is None and (failure := self._failure) is not None:
            raise (ImportError if isinstance(failure, ImportError) else InputError)(
                f"the result is saved in {self._target}, but its figures or tables could not be "
                f"made ({type(failure).__name__}: {failure}). `spacetime plot` makes them."
            )

    def _create_staging(self) -> Path:
        if self._target.exists() and not self._target.is_dir():
            raise NotADirectoryError("it is a file, not a folder")
        self._target.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=self._target))

    def _commit(self) -> None:
        for name in self._written:
            if (self._target / name).is_dir():
                raise IsADirectoryError(f"{name} is a folder")
            with (self.folder / name).open("rb") as file:
                os.fsync(file.fileno())
        with _alone_in(self._target):
            if self._written:
                self._replace(Ownership(self._target, self._inputs))
        self.folder.rmdir()

    def _replace(self, owner: Ownership) -> None:
        try:
            owner.check([] if self._are_named else self._written)
        except InputError as error:
            kept = self.folder.name.replace(STAGING_PREFIX, "unplaced-")
            kept_path = self.folder.rename(self._target / kept)
            raise InputError(f"{error} The new files are in {kept_path}.") from None
        outdated = list(filter(owner.is_ours, self._outdated))
        for name in outdated:
            (self._target / name).unlink()
        if owner.has_manifest or not self._are_named:
            owner.record(self.folder, self._written)
        # A kill from here on leaves files missing, but never a mixture of two runs. The first file
        # is replaced in one step, and the others can be made from it.
        for name in self._written[1:]:
            (self._target / name).unlink(missing_ok=True)
        for name in self._written:
            (self.folder / name).replace(self._target / name)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise InputError(f"cannot write the results to {self._target}: {cause}") from None


def write_together(folder: Path, comm: MPI.Comm, write_files: Callable[[Path], object]) -> None:
    """One rank writes files that the user has named, and they move into `folder`."""
    with ResultFolder(folder, comm, are_named=True) as staged:
        staged.add(write_files)


@contextmanager
def held(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Waits until no other run holds the folder. The system lets go for one that is killed."""

    def take() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / LOCK).open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                notice(f"another run is at work in {folder}, so this one waits")
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                return  # with no locks, an unfinished folder may be another run's
        except OSError as error:
            raise InputError(f"cannot write the results to {folder}: {error.strerror}") from None
        for unfinished in folder.glob(STAGING_PREFIX + "[a-z0-9_]" * 8):
            shutil.rmtree(unfinished, ignore_errors=True)

    with ExitStack() as stack:
        on_first_rank(comm, take)
        yield


def unused_path(folder: Path, name: str, word: str) -> Path:
    """Such as leaks-edited-1.csv."""
    paths = (folder / f"{Path(name).stem}-{word}-{k}{Path(name).suffix}" for k in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def check_writable(
    folder: Path, comm: MPI.Comm, names: Iterable[str] = (), inputs: Iterable[Path] = ()
) -> None:
    """Finds out before a long solve, not after it. `names` are the files that may be written."""
    with ResultFolder(folder, comm):
        on_first_rank(comm, lambda: Ownership(folder, inputs).check(names))


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Two runs that end together would lose each other's entries in the manifest."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
