"""A Gmsh file as a sound mesh of tetrahedra or of triangles, with its physical groups."""

import gzip
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..problem.simplices import faces_of
from ..runtime.checks import check_whole_number, point_text
from ..runtime.errors import InputError, notice, on_first_rank
from ..tables.text import decode, read_bytes
from .msh_format import BY_DIMENSION, Elements, MshContent, read_msh

if TYPE_CHECKING:
    import firedrake as fd

LEVEL = 1e-9  # of its width: how far the heights of a mesh in two dimensions may differ
FLATTEST_CELL = 1e-12  # its volume over the cube of its longest side


@dataclass(frozen=True, eq=False)
class GmshMesh:
    path: Path
    names: dict[str, int]  # of physical surfaces
    points: np.ndarray
    cells: np.ndarray
    surfaces: dict[int, np.ndarray]  # by marker, the corners of its faces
    volumes: dict[int, np.ndarray]  # by marker, the numbers of its cells

    def build(self, refine: int, comm: MPI.Comm) -> "fd.MeshGeometry":
        from ..problem.meshes import marked_mesh  # here, because it starts Firedrake

        return marked_mesh(self.points, self.cells, self.surfaces, self.volumes, refine, comm)


def read_gmsh(
    path: str | PathLike[str], refine: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple["fd.MeshGeometry", dict[str, int]]:
    """Reads a Gmsh mesh of triangles or tetrahedra, in format 2.2 or 4.1.

    Parameters
    ----------
    path : str or path
        The file. It may be text or binary, and packed by gzip.
    refine : int
        How often each edge is halved.
    comm : MPI communicator
        The ranks that share the mesh.

    Returns
    -------
    mesh : firedrake.Mesh
        In the file's unit of length.
    markers : dict
        The marker of each named boundary.

    Raises
    ------
    InputError
        If the file is missing or damaged, or its cells are of another kind or in several pieces.
    """
    from ..problem.meshes import boundary_markers

    check_whole_number("refine", refine, least=0)
    file = on_first_rank(comm, lambda: inspect(Path(path)))
    mesh = file.build(refine, comm)
    markers = boundary_markers(mesh)
    return mesh, {name: marker for name, marker in file.names.items() if marker in markers}


def inspect(path: Path) -> GmshMesh:
    content = _content(path)
    try:
        msh = read_msh(content)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    axes, corners = msh.dimension, msh.dimension + 1
    solids = [each for each in msh.elements if each.kind in BY_DIMENSION[axes] and len(each.nodes)]
    if (
        not solids
        or np.ptp(msh.points[:, axes:], axis=0).sum() > LEVEL * np.ptp(msh.points, axis=0).max()
    ):
        raise InputError(
            f"{path} has no cells in three dimensions, and is no level sheet of triangles. Mesh it "
            "with gmsh -3, or in the plane of x and y with gmsh -2. If it has physical groups, "
            "give it a Physical Volume, or in two dimensions a Physical Surface, too."
        )
    rows_of = _node_rows(path, msh)
    listed = np.concatenate([rows_of(each.nodes[:, :corners]) for each in solids])
    cells, volumes = _cells_once(path, listed, solids)
    # Such nodes as the centres of arcs belong to no cell.
    used, cells = np.unique(cells, return_inverse=True)
    points, cells = msh.points[used, :axes], cells.reshape(-1, corners)
    _check_cells(path, points, cells)
    if any(each.nodes.shape[1] > corners for each in solids):
        notice(f"{path} has curved cells of a higher order; only their corners are used")

    vertex_of = np.full(len(msh.points), -1)
    vertex_of[used] = np.arange(len(used))
    faces = {
        marker: vertex_of[rows_of(nodes)] for marker, nodes in _surface_nodes(path, msh).items()
    }
    return GmshMesh(path, msh.names, points, cells, _on_cells(path, msh, cells, faces), volumes)


def _content(path: Path) -> bytes:
    content = read_bytes(path)
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
    if b"$MeshFormat" not in content[:4000].replace(b"\0", b""):
        raise InputError(
            f"{path} is not a Gmsh mesh, which begins with $MeshFormat. Save it from Gmsh, or "
            'give meshio file_format="gmsh": by default it writes ANSYS\'s format.'
        )
    # An editor may have saved a text mesh in UTF-16, or with other line ends.
    if not content.startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")):
        return decode(path, content).encode()
    return content


def _node_rows(path: Path, msh: MshContent) -> Callable[[np.ndarray], np.ndarray]:
    order = np.argsort(msh.numbers)
    known = msh.numbers[order]
    if (twice := known[1:][np.diff(known) == 0]).size:
        raise InputError(f"{path} cannot be read: it lists node {twice[0]} twice")
    for each in msh.elements:
        if (
            absent := each.nodes[
                np.append(known, -1)[np.searchsorted(known, each.nodes)] != each.nodes
            ]
        ).size:
            raise InputError(
                f"{path} cannot be read: an element has node {absent.min()}, which is not listed"
            )
    return lambda nodes: order[np.searchsorted(known, nodes)]


def _cells_once(
    path: Path, listed: np.ndarray, solids: list[Elements]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Format 2.2 lists a cell again for each further group that it is in."""
    labels = _labels(listed)
    firsts = np.unique(labels, return_index=True)[1]
    numbers, by_group = np.argsort(np.argsort(firsts))[labels], defaultdict(list)
    ends = np.cumsum([len(each.nodes) for each in solids])
    for each, own in zip(solids, np.split(numbers, ends[:-1]), strict=True):
        for group in each.groups or (0,):
            by_group[group].append(own)
    volumes = {group: np.concatenate(parts) for group, parts in by_group.items()}
    if any(len(np.unique(own)) < len(own) for own in volumes.values()):
        raise InputError(f"{path} lists cells twice")
    return listed[np.sort(firsts)], {group: own for group, own in volumes.items() if group}


def _surface_nodes(path: Path, msh: MshContent) -> dict[int, np.ndarray]:
    faces, by_group = (
        [each for each in msh.elements if each.kind in BY_DIMENSION[msh.dimension - 1]],
        defaultdict(list),
    )
    has_groups = any(each.groups for each in msh.elements)
    if msh.version == "2.2" and msh.names and faces and not has_groups:
        raise InputError(
            f"{path} names physical surfaces, but no face is in one. Format 2.2 loses them with "
            "SaveAll: save it without, or as 4.1."
        )
    by_entity = msh.version == "2.2" and not has_groups
    if by_entity and faces:
        notice(
            f"{path} has no physical groups, so its boundaries are numbered as geometric surfaces"
        )
    for each in faces:
        for group in (each.entity,) if by_entity else each.groups:
            by_group[group].append(each.nodes[:, : msh.dimension])
    return {group: np.concatenate(parts) for group, parts in by_group.items()}


def _on_cells(
    path: Path, msh: MshContent, cells: np.ndarray, surfaces: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """A group that has faces on the boundary keeps those alone."""
    own = faces_of(cells).reshape(-1, msh.dimension)
    labels = _labels(np.concatenate([own, *surfaces.values()]))
    sides = np.bincount(labels[: len(own)], minlength=labels.max() + 1)[labels[len(own) :]]
    titles, kept = {marker: f"'{name}'" for name, marker in msh.names.items()}, {}
    for marker, faces in surfaces.items():
        counts, sides = np.split(sides, [len(faces)])
        is_kept = counts == (1 if (counts == 1).any() else 2)
        if not is_kept.all():
            notice(
                f"{path}: {np.sum(~is_kept):,} of the {len(faces):,} faces of surface "
                f"{titles.get(marker, marker)} are not on the mesh's boundary, and are left out "
                "of it"
            )
        if is_kept.any():
            kept[marker] = faces[is_kept]
    return kept


def _labels(corners: np.ndarray) -> np.ndarray:
    """Numbers from 0, equal for rows that have the same corners."""
    ordered = np.sort(corners, axis=1)
    order = np.lexsort(ordered.T)
    labels = np.empty(len(order), int)
    labels[order] = np.append(0, np.diff(ordered[order], axis=0).any(axis=1).cumsum())
    return labels


def _check_cells(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    axes = points.shape[1]
    is_flat = ~(abs(np.linalg.det(edges)) > FLATTEST_CELL * abs(edges).max(axis=(1, 2)) ** axes)
    if is_flat.any():
        corner = point_text(points[cells[is_flat.argmax(), 0]])
        raise InputError(f"{path} has a cell with no volume, at {corner}")
    ends = np.repeat(cells[:, 0], axes), cells[:, 1:].ravel()
    graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(len(points),) * 2)
    if (pieces := sp.csgraph.connected_components(graph, directed=False)[0]) > 1:
        raise InputError(
            f"{path} is in {pieces} pieces that share no vertex, so nothing could pass between "
            "them. In Gmsh, Coherence or BooleanFragments joins volumes that touch."
        )
