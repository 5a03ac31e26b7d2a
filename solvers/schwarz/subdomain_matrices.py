"""Subdomain matrices, straight from the factors."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..tensor.distribution import Halo, own_rows, to_petsc
from ..tensor.packing import common_pattern, entry_rows
from ..tensor.sensor_entries import sensor_entries
from ..tensor.system import System
from .decomposition import Subdomain


def subdomain_matrices(system: System, subdomains: Sequence[Subdomain]) -> Iterator[PETSc.Mat]:
    """The system's entries among each subdomain's unknowns, in point blocks, made one at a time.

    Leaving out the other entries puts zero conditions on the artificial boundaries.
    """
    in_space = {each.space_part: each.vertices for each in subdomains}
    factors = dict(zip(in_space, _fetch_factors(system, list(in_space.values())), strict=True))
    is_free = system.vertices.allgather(~system.fixed_vertices)
    pinned = _fetch_pins(system, [each.vertices for each in subdomains])
    return (
        _block_matrix(system, each, factors[each.space_part], is_free[each.vertices], own_pinned)
        for each, own_pinned in zip(subdomains, pinned, strict=True)
    )


def _fetch_pins(system: System, parts: list[np.ndarray]) -> list[np.ndarray | None]:
    if system.pins is None:
        return [None] * len(parts)
    halo = Halo(system.vertices, np.concatenate([np.zeros(0, int), *parts]))
    mask = np.pad(system.pins.mask, [(0, len(halo.ghosts)), (0, 0)])
    halo.exchange(mask)
    return [mask[halo.localise(vertices)] for vertices in parts]


def _fetch_factors(system: System, parts: list[np.ndarray]) -> list[list[sp.csr_array]]:
    """For each set of vertices, every spatial matrix among them, whoever owns their rows."""
    wanted = np.unique(np.concatenate([np.zeros(0, int), *parts]))
    rows = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    fetched = [
        own_rows(to_petsc(matrix, system.vertices).createSubMatrices(rows)[0])
        for matrix in system.matrices
    ]
    places = [np.searchsorted(wanted, vertices) for vertices in parts]
    return [[matrix[at][:, at].sorted_indices() for matrix in fetched] for at in places]


def _block_matrix(
    system: System,
    subdomain: Subdomain,
    factors: list[sp.csr_array],
    is_free: np.ndarray,
    pinned: np.ndarray | None,
) -> PETSc.Mat:
    size, fields, levels = len(subdomain.vertices), system.fields, subdomain.levels
    term = system.sensors
    sensors = sensor_entries(term.evaluation[:, subdomain.vertices], term.weights, slice(None))
    sensor_numbers = sp.csr_array(
        (np.arange(1.0, len(sensors.rows) + 1), (sensors.rows, sensors.columns)), (size, size)
    )
    starts, columns, values = common_pattern([*factors, sensor_numbers])
    rows, at_sensors = entry_rows(starts), np.flatnonzero(values[:, -1])
    sensor_series = sensors.series()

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
        if system.pins is not None and pinned is not None:
            # A pinned unknown's update is zero, so its column may stay.
            blocks[pinned[rows[entry], level], system.pins.field] = 0
            is_fixed[:, system.pins.field] |= pinned[:, level]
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
