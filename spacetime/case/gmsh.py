"""Gmsh meshes, versions 2.2 and 4.1, as text or binary. PETSc reads them."""

import gzip
import os
import re
import signal
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager

from ..problem.meshes import boundary_markers
from ..runtime.checks import check_whole_number, point_text
from ..runtime.errors import InputError, notice, on_first_rank
from ..solvers.errors import explain
from ..tables.text import decode, read_bytes
from .gmsh_nodes import missing_node

VERSIONS = ("2.2", "4.1")
OPTIONS = {"dm_plex_gmsh_multiple_tags": True, "dm_plex_gmsh_periodic": False}
FLATTEST_CELL = 1e-12  # its volume over the cube of its longest side


@dataclass(frozen=True, eq=False)
class GmshFile:
    """A file that has been checked, on one rank, to hold a sound mesh."""

    path: Path
    names: dict[str, int]  # of surfaces
    vertices: int
    cells: int
    lower: np.ndarray
    upper: np.ndarray

    def build(self, refine: int, comm: MPI.Comm) -> fd.MeshGeometry:
        with _unpacked(lambda: _content(self.path), comm) as path:
            mesh = fd.Mesh(_read_plex(path, comm), comm=comm)
        return fd.MeshHierarchy(mesh, refine)[-1] if refine else mesh


def read_gmsh(
    path: str | PathLike[str], refine: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[fd.MeshGeometry, dict[str, int]]:
    """The mesh, with each edge halved `refine` times, and the markers of its named boundaries."""
    check_whole_number("refine", refine, least=0)
    file = on_first_rank(comm, lambda: inspect(Path(path)))
    mesh = file.build(refine, comm)
    markers = boundary_markers(mesh)
    return mesh, {name: marker for name, marker in file.names.items() if marker in markers}


def inspect(path: Path) -> GmshFile:
    content = _content(path)
    header = re.search(rb"\$MeshFormat\s+(\S+)\s*(\S*)", content[:1000])
    if header is None:
        raise InputError(f"{path} is not a Gmsh mesh, which begins with $MeshFormat")
    if (version := header[1].decode(errors="replace")) not in VERSIONS:
        raise InputError(f"{path} has Gmsh's format {version}; save it as 4.1 or 2.2")
    if b"$EndElements" not in content:
        raise InputError(f"{path} is cut short, or has no elements")
    is_text = header[2] == b"0"
    if is_text and (node := missing_node(content, version)) is not None:
        raise InputError(f"{path} cannot be read: an element has node {node}, which is not listed")
    with _unpacked(lambda: content, MPI.COMM_SELF) as readable:
        is_curved = _try_reading(path, readable)
        try:
            points, cells = _arrays(path, _read_plex(readable, MPI.COMM_SELF, with_faces=False))
        except PETSc.Error as error:
            raise InputError(f"{path} cannot be read: {explain(error)}") from None
    _check_cells(path, points, cells)
    if is_curved:
        notice(f"{path} has curved cells of a higher order; only their corners are used")
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    named = re.findall(rb'^\s*2\s+(\d+)\s+"(.*)"', section[1] if section else b"", re.MULTILINE)
    names = {name.decode(errors="replace"): int(marker) for marker, name in named}
    return GmshFile(path, names, len(points), len(cells), points.min(axis=0), points.max(axis=0))


def _content(path: Path) -> bytes:
    content = read_bytes(path)
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
    # An editor may have saved a text mesh in UTF-16, or with other line ends.
    if not content.startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")):
        return decode(path, content).encode()
    return content


@contextmanager
def _unpacked(content: Callable[[], bytes], comm: MPI.Comm) -> Iterator[Path]:
    """A copy with the ending that PETSc goes by. Only the first rank reads it."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(comm.bcast(folder), "mesh.msh")
        on_first_rank(comm, lambda: copy.write_bytes(content()))
        yield copy


def _try_reading(path: Path, readable: Path) -> bool:
    """Whether the cells are curved. A copy of this process finds out, for PETSc trusts the file's
    numbers, and crashes on wrong ones."""
    if (child := os.fork()) == 0:
        is_curved = False
        try:
            signal.signal(signal.SIGSEGV, signal.SIG_DFL)
            os.close(2)
            plex = _read_plex(readable, MPI.COMM_SELF, keep_curves=True)
            first, end = plex.getDepthStratum(0)
            is_curved = plex.getCoordinatesLocal().size > 3 * (end - first)
        finally:
            os._exit(is_curved)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) not in (0, 1):
        raise InputError(f"{path} cannot be read: its elements do not fit its nodes")
    return bool(status)


def _read_plex(
    path: Path, comm: MPI.Comm, with_faces: bool = True, keep_curves: bool = False
) -> PETSc.DMPlex:
    options = OPTIONS | ({} if keep_curves else {"dm_plex_gmsh_highorder": False})
    with OptionsManager(options, "").inserted_options():
        return PETSc.DMPlex().createFromFile(str(path), interpolate=with_faces, comm=comm)


def _arrays(path: Path, plex: PETSc.DMPlex) -> tuple[np.ndarray, np.ndarray]:
    if plex.getDimension() != 3:
        raise InputError(
            f"{path} has no cells in three dimensions. Mesh it with gmsh -3, and if it has "
            "physical groups, give it a Physical Volume too."
        )
    cones = [plex.getCone(cell) for cell in range(*plex.getHeightStratum(0))]
    if any(len(cone) != 4 for cone in cones):
        raise InputError(f"{path} has cells that are not tetrahedra; mesh it without Recombine")
    points = plex.getCoordinatesLocal().array_r.reshape(-1, 3).copy()
    return points, np.array(cones) - plex.getDepthStratum(0)[0]


def _check_cells(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    is_flat = ~(abs(np.linalg.det(edges)) > FLATTEST_CELL * abs(edges).max(axis=(1, 2)) ** 3)
    if is_flat.any():
        corner = point_text(points[cells[is_flat.argmax(), 0]])
        raise InputError(f"{path} has a cell with no volume, at {corner}")
    if len(np.unique(np.sort(cells), axis=0)) < len(cells):
        raise InputError(
            f"{path} lists cells twice, as format 2.2 does for a volume in two physical groups; "
            "save it as 4.1"
        )
    ends = np.repeat(cells[:, 0], 3), cells[:, 1:].ravel()
    graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(len(points),) * 2)
    if (pieces := sp.csgraph.connected_components(graph, directed=False)[0]) > 1:
        raise InputError(
            f"{path} is in {pieces} pieces that share no vertex, so nothing could pass between "
            "them. In Gmsh, Coherence or BooleanFragments joins volumes that touch."
        )
