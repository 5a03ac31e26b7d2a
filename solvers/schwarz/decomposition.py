"""Space-time subdomains, formed without regard to the ranks."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import chain, product
from math import prod

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import OptionError
from ..grids import find_grid
from ..tensor.distribution import Distribution, to_petsc, transformed
from ..tensor.packing import common_pattern
from ..tensor.system import System
from .extruded import AssembledSystem

SpaceTimeSystem = System | AssembledSystem


@dataclass(frozen=True, eq=False)
class Partition:
    """The part that each owned vertex, and each time level, belongs to."""

    of_vertex: np.ndarray
    of_level: np.ndarray
    space_parts: int
    time_parts: int
    box_parts: tuple[int, ...] | None  # along each axis, if the parts in space are boxes

    def __str__(self) -> str:
        how = (
            "by METIS" if self.box_parts is None else f"{'x'.join(map(str, self.box_parts))} boxes"
        )
        return (
            f"{self.space_parts * self.time_parts} subdomains: "
            f"{self.space_parts} in space ({how}) x {self.time_parts} in time"
        )


@dataclass(frozen=True, eq=False)
class Subdomain:
    """With its overlap. Its unknowns run level by level, then by vertex, then by field."""

    space_part: int
    vertices: np.ndarray
    levels: np.ndarray
    is_core: np.ndarray  # (levels, vertices): not part of the overlap

    def nodes(self, system: SpaceTimeSystem) -> np.ndarray:
        """(levels, vertices): their numbers in the whole system."""
        return self.vertices.astype(np.int64) * system.levels + self.levels[:, None]

    def unknowns(self, system: SpaceTimeSystem) -> np.ndarray:
        return (self.nodes(system)[..., None] * system.fields + np.arange(system.fields)).ravel()


def partition(system: SpaceTimeSystem, space_parts: int, time_parts: int) -> Partition:
    if time_parts > system.levels:
        raise OptionError(f"{system.levels} time levels cannot be split into {time_parts} parts")
    if space_parts > system.vertices.size:
        raise OptionError(
            f"{system.vertices.size} vertices cannot be split into {space_parts} parts"
        )
    of_level = np.arange(system.levels) * time_parts // system.levels
    grid = find_grid(system.vertices, system.coordinates)
    box_parts = None if grid is None else most_compact_boxes(grid.shape, space_parts)
    if grid is None or box_parts is None:
        of_vertex = _partition_graph(system, space_parts)
    else:
        boxes = grid.places * box_parts // grid.shape
        of_vertex = np.asarray(np.ravel_multi_index(tuple(boxes.T), box_parts))
    return Partition(of_vertex, of_level, space_parts, time_parts, box_parts)


def own_subdomains(system: SpaceTimeSystem, parts: Partition, overlap: int) -> list[Subdomain]:
    """This rank's share of the subdomains, each extended by `overlap` cells in space and time."""
    comm, takers = system.vertices.comm, _takers(system.vertices.comm, parts)
    members, positions = _extended_parts(system, parts, overlap), _positions(system)
    sent: list[list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]] = [
        [] for _ in range(comm.size)
    ]
    for part in np.flatnonzero(np.diff(members.indptr)).tolist():
        own = members.indices[members.indptr[part] : members.indptr[part + 1]]
        piece = part, own + system.vertices.start, parts.of_vertex[own] == part, positions[own]
        for rank in set(takers[part].tolist()):
            sent[rank].append(piece)
    pieces = defaultdict(list)
    for part, *arrays in chain.from_iterable(comm.alltoall(sent)):
        pieces[part].append(arrays)

    subdomains = []
    for part in sorted(pieces):
        vertices, is_core, points = map(np.concatenate, zip(*pieces[part], strict=True))
        order = np.lexsort(points.T)
        for time_part in np.flatnonzero(takers[part] == comm.rank):
            # A part of the fine steps may hold no level of the coarse ones.
            if len(core := np.flatnonzero(parts.of_level == time_part)):
                levels = np.arange(
                    max(core[0] - overlap, 0), min(core[-1] + overlap + 1, system.levels)
                )
                mask = np.outer(parts.of_level[levels] == time_part, is_core[order])
                subdomains.append(Subdomain(part, vertices[order], levels, mask))
    return subdomains


def assign(shares: list[tuple[int, int, int]], shape: tuple[int, int], ranks: int) -> np.ndarray:
    """(parts in space, parts in time): a rank for each subdomain, and equally many for each rank.

    `shares` are (vertices, part, rank). The larger a rank's share of a part, the sooner it chooses,
    because what it owns needs no message.
    """
    room = np.bincount(np.arange(prod(shape)) * ranks // prod(shape), minlength=ranks)
    takers = np.full(shape, -1)
    for _, part, rank in sorted(shares, reverse=True):
        taken = np.flatnonzero(takers[part] < 0)[: room[rank]]
        takers[part, taken] = rank
        room[rank] -= len(taken)
    takers[takers < 0] = np.repeat(np.arange(ranks), room)
    return takers


def _takers(comm: MPI.Comm, parts: Partition) -> np.ndarray:
    numbers, counts = np.unique(parts.of_vertex, return_counts=True)
    own = [(count, part, comm.rank) for count, part in zip(counts, numbers, strict=True)]
    shares = list(chain.from_iterable(comm.allgather(own)))
    return assign(shares, (parts.space_parts, parts.time_parts), comm.size)


def most_compact_boxes(shape: tuple[int, ...], parts: int) -> tuple[int, ...] | None:
    """The split along the axes that cuts the fewest edges; None if there are too few planes."""
    divisors = [count for count in range(parts, 0, -1) if parts % count == 0]
    splits = [split for split in product(divisors, repeat=len(shape)) if prod(split) == parts]
    fitting = [split for split in splits if np.less_equal(split, shape).all()]
    return min(fitting, key=lambda split: round(np.divide(split, shape).sum(), 12), default=None)


def _positions(system: SpaceTimeSystem) -> np.ndarray:
    """Keys that sort the vertices by z, y and x. Firedrake's order changes with the ranks."""
    points, comm = system.coordinates, system.vertices.comm
    lowest = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0) - lowest
    return np.round((points - lowest) / np.where(extent, extent, 1), 9)


def _graph(system: SpaceTimeSystem) -> sp.csr_array:
    """(owned vertices, all vertices): 1 where they share a cell."""
    starts, columns, _ = common_pattern(system.matrices)
    shape = (system.vertices.owned, system.vertices.size)
    return sp.csr_array((np.ones(len(columns)), columns, starts), shape)


def _partition_graph(system: SpaceTimeSystem, parts: int) -> np.ndarray:
    # PETSc's PT-Scotch never resets its random state, so its parts could change from call to call.
    import pymetis

    comm, stretches = system.vertices.comm, None
    if gathered := comm.gather((_positions(system), _graph(system).astype(bool))):
        positions, rows = zip(*gathered, strict=True)
        order = np.lexsort(np.concatenate(positions).T)
        graph = sp.vstack(rows, format="csr")[order][:, order]
        graph.setdiag(False)
        graph.eliminate_zeros()
        graph.sort_indices()
        of_vertex = np.zeros(len(order), int)
        if parts > 1:
            adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
            of_vertex[order] = pymetis.part_graph(parts, adjacency)[1]
        stretches = np.split(of_vertex, system.vertices.offsets[1:-1])
    return comm.scatter(stretches)


def _extended_parts(system: SpaceTimeSystem, parts: Partition, overlap: int) -> sp.csc_array:
    """(owned vertices, parts in space): an entry wherever a part reaches, with its overlap."""
    vertices, count = system.vertices, parts.space_parts
    if parts.box_parts and (grid := find_grid(vertices, system.coordinates)):
        return _extended_boxes(vertices.comm, grid.places, parts, overlap)
    entries = np.ones(vertices.owned), parts.of_vertex, np.arange(vertices.owned + 1)
    members, graph = sp.csr_array(entries, (vertices.owned, count)), _graph(system)
    columns = Distribution(vertices.comm, np.linspace(0, count, vertices.comm.size + 1, dtype=int))
    for _ in range(overlap):
        factor = to_petsc(members, columns)
        members = transformed(graph, vertices, partial(PETSc.Mat.matMult, mat=factor))
        factor.destroy()
    return members.tocsc()


def _extended_boxes(
    comm: MPI.Comm, places: np.ndarray, parts: Partition, overlap: int
) -> sp.csc_array:
    # Each part's first planes, and minus its last ones.
    signed = np.hstack([places, -places])
    ends = np.full((parts.space_parts, signed.shape[1]), np.inf)
    np.minimum.at(ends, parts.of_vertex, signed)
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    ends -= overlap
    members = [np.zeros(0, int)] * parts.space_parts
    for part in np.flatnonzero((ends <= signed.max(axis=0, initial=-(2**30))).all(axis=1)):
        members[part] = np.flatnonzero((signed >= ends[part]).all(axis=1))
    starts = np.cumsum([0, *map(len, members)])
    entries = np.ones(starts[-1]), np.concatenate(members), starts
    return sp.csc_array(entries, (len(places), parts.space_parts))
