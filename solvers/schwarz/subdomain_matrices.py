"""Subdomain matrices: straight from the factors, or cut out of an assembled matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..tensor.distribution import Halo, own_rows, transformed
from ..tensor.packing import common_pattern, entry_rows
from ..tensor.sensor_entries import sensor_entries
from ..tensor.system import System
from .decomposition import Subdomain
from .extruded import AssembledSystem


@dataclass(frozen=True, eq=False)
class SubdomainFactors:
    """The system's entries among a subdomain's vertices, in one sparsity pattern.

    Leaving out the other entries puts zero conditions on the artificial boundaries.
    """

    subdomain: Subdomain
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # (entries, matrices)
    sensor_of_entry: np.ndarray  # a row of `sensor_series`, or -1
    sensor_series: np.ndarray  # (the sensor term's entries, all levels)
    is_free: np.ndarray  # (vertices, fields)
    is_active: np.ndarray | None  # (vertices, all levels)


def subdomain_factors(system: System, subdomains: Sequence[Subdomain]) -> list[SubdomainFactors]:
    parts = {each.space_part: each.vertices for each in subdomains}
    vertices = list(parts.values())
    halo = Halo(system.vertices, np.concatenate([np.zeros(0, int), *vertices]))
    is_free = halo.with_ghosts(~system.fixed_vertices)
    active_set = None if system.active_set is None else halo.with_ghosts(system.active_set.mask)
    in_space = {}
    for (number, own), matrices in zip(
        parts.items(), _fetch_factors(system, vertices), strict=True
    ):
        places = halo.localise(own)
        is_active = None if active_set is None else active_set[places]
        in_space[number] = *_in_one_pattern(system, own, matrices), is_free[places], is_active
    return [SubdomainFactors(each, *in_space[each.space_part]) for each in subdomains]


def _in_one_pattern(
    system: System, vertices: np.ndarray, matrices: list[sp.csr_array]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    term, size = system.sensors, len(vertices)
    sensors = sensor_entries(term.evaluation[:, vertices], term.weights, slice(None))
    numbers = np.arange(1.0, len(sensors.rows) + 1), (sensors.rows, sensors.columns)
    starts, columns, values = common_pattern([*matrices, sp.csr_array(numbers, (size, size))])
    return starts, columns, values[:, :-1], values[:, -1].astype(np.int32) - 1, sensors.series()


def _fetch_factors(system: System, parts: list[np.ndarray]) -> list[list[sp.csr_array]]:
    """For each set of vertices, every spatial matrix among them, whoever owns their rows."""
    wanted = np.unique(np.concatenate([np.zeros(0, int), *parts]))
    rows = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    fetched = [
        transformed(matrix, system.vertices, lambda each: each.createSubMatrices(rows)[0])
        for matrix in system.matrices
    ]
    places = [np.searchsorted(wanted, vertices) for vertices in parts]
    return [[matrix[at][:, at].sorted_indices() for matrix in fetched] for at in places]


def block_matrix(system: System, own: SubdomainFactors) -> PETSc.Mat:
    """In point blocks, for PETSc's own solvers."""
    size, fields, levels = len(own.subdomain.vertices), system.fields, own.subdomain.levels
    columns, values, is_free, is_active = own.columns, own.values, own.is_free, own.is_active
    rows, at_sensors = entry_rows(own.starts), np.flatnonzero(own.sensor_of_entry >= 0)
    term, sensor_series = system.sensors, own.sensor_series

    # A row of blocks holds the earlier level's entries, then its own level's, then the later's.
    order = np.argsort(np.tile(rows, 3), kind="stable")
    band, entry = np.divmod(order, len(rows))
    place = np.argsort(order).reshape(3, -1)
    is_kept = is_free[rows[entry], :, None] & is_free[columns[entry], None, :]
    kept_levels = np.pad(~system.fixed_levels, [(1, 1), (0, 0)])
    diagonal = place[1, rows == columns]

    all_blocks, all_columns, row_lengths = [], [], []
    for local, level in enumerate(levels):
        blocks = np.zeros((fields, fields, len(order)))
        for each in system.terms:
            blocks[each.row, each.column] += each.bands[band, level] * values[entry, each.matrix]
        sensor_values = np.outer(term.bands[:, level], sensor_series[:, level])
        blocks[term.row, term.column, place[:, at_sensors]] += sensor_values
        in_time = kept_levels[level + 1, :, None] & kept_levels[level : level + 3, None, :]
        blocks = np.moveaxis(blocks, 2, 0) * (is_kept & in_time[band])
        is_fixed = ~(is_free & kept_levels[level + 1])
        if system.active_set is not None and is_active is not None:
            # An active unknown's update is zero, so its column may stay.
            blocks[is_active[rows[entry], level], system.active_set.field] = 0
            is_fixed[:, system.active_set.field] |= is_active[:, level]
        blocks[diagonal] += np.eye(fields) * is_fixed[:, None, :]

        is_inside = (local + band >= 1) & (local + band <= len(levels))
        all_blocks.append(blocks[is_inside])
        all_columns.append((columns[entry] + (local + band - 1) * size)[is_inside])
        row_lengths.append(np.bincount(rows[entry][is_inside], minlength=size))

    csr = (
        np.cumsum(np.concatenate([[0], *row_lengths])).astype(PETSc.IntType),
        np.concatenate(all_columns).astype(PETSc.IntType),
        np.concatenate(all_blocks).ravel(),
    )
    return PETSc.Mat().createBAIJ(
        size * len(levels) * fields, fields, csr=csr, comm=PETSc.COMM_SELF
    )


def cut_out(system: AssembledSystem, subdomains: Sequence[Subdomain]) -> Iterator[PETSc.Mat]:
    """In point blocks, and in each subdomain's order. The call is collective; iterating is not."""
    fields, unknowns = system.fields, [each.unknowns(system) for each in subdomains]
    # PETSc cuts out sorted sets, and needs one on every rank.
    wanted = [np.sort(each).astype(PETSc.IntType) for each in unknowns or [np.zeros(0)]]
    sets = [PETSc.IS().createGeneral(each, comm=PETSc.COMM_SELF) for each in wanted]
    pieces = system.matrix.createSubMatrices(sets, sets)

    def in_blocks(piece: PETSc.Mat, numbers: np.ndarray) -> PETSc.Mat:
        order = np.argsort(np.argsort(numbers))
        blocks = own_rows(piece)[order][:, order].tobsr((fields, fields))
        piece.destroy()
        blocks.sort_indices()
        pattern = (each.astype(PETSc.IntType) for each in (blocks.indptr, blocks.indices))
        csr = *pattern, blocks.data.ravel()
        if fields == 1:
            return PETSc.Mat().createAIJ(len(order), csr=csr, comm=PETSc.COMM_SELF)
        return PETSc.Mat().createBAIJ(len(order), fields, csr=csr, comm=PETSc.COMM_SELF)

    return map(in_blocks, pieces, unknowns)
