"""Damping the sweeps where plain ones would diverge. Elsewhere it only slows them down.

The factor is 1 - 0.5 k / (k + 0.1), for the coupling k of `field_coupling`. The rule and its
constants are ours, from trials.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..tensor.distribution import Halo, transformed
from ..tensor.system import System

# The fields couple strongly near sensors, with weak penalties, and on coarse levels.
STRONGEST_DAMPING = 0.5
HALF_DAMPED_COUPLING = 0.1
NEIGHBOURS_SHARE = 0.1
# A column at the bound cannot hold back its own correction, so more damping sets in from here.
ACTIVE_COUPLING = 30
# Rows are far from symmetric in strong convection. More sweeps make up for the damping there.
UNDAMPED_SKEWNESS = 0.75
SWEEPS, SWEEPS_IF_SKEW = 2, 4
SAMPLED_LEVELS = 6


def damping_factors(system: System, is_coarse: bool) -> np.ndarray:
    """For each owned vertex."""
    own, graph = field_coupling(system), system.matrices[0]
    around = Halo.fetch(system.vertices, own, graph.indices)
    near = sp.csr_array((around, graph.indices, graph.indptr), graph.shape)
    near = near.max(axis=1).toarray().ravel() if graph.nnz else own
    coupling = np.where(own > 0, own, NEIGHBOURS_SHARE * near)
    factors = 1 - (1 - STRONGEST_DAMPING) * coupling / (coupling + HALF_DAMPED_COUPLING)
    if system.active_set is not None:
        factors /= np.sqrt(1 + near / ACTIVE_COUPLING)
    # Coarse levels inherit too little stabilisation for their cells, and need the square.
    return factors / np.maximum(skewness(system) / UNDAMPED_SKEWNESS, 1) ** (1 + is_coarse)


def sweep_count(system: System) -> int:
    mean = system.vertices.comm.allreduce(skewness(system).sum()) / system.vertices.size
    return SWEEPS_IF_SKEW if mean > UNDAMPED_SKEWNESS else SWEEPS


def field_coupling(system: System) -> np.ndarray:
    """For each owned vertex, how far the loop through all fields outweighs their own equations.

    It is |det B / prod(diag B) - 1| at its largest over oscillations in time, with B the response
    of the column's fields. Neither units nor the scaling of the equations change it.
    """
    # The constant, then frequencies that double up to a period of four steps.
    frequencies = np.append(0, np.pi / 2 / 2.0 ** np.arange(system.levels.bit_length()))
    waves = np.exp(1j * np.outer([-1, 0, 1], frequencies))

    # Only the sensor term closes the loop; elsewhere the fields follow one from another.
    entries = system.sensor_entries
    is_own = entries.rows + system.vertices.start == entries.columns
    is_own &= ~system.fixed_vertices[entries.rows, system.sensors.column]
    touched = entries.rows[is_own]
    weights = entries.values[is_own] * entries.profiles.max(axis=1)[entries.profile_numbers[is_own]]

    blocks = np.zeros((len(touched), len(frequencies), system.fields, system.fields), complex)
    in_space = [*(system.diagonals[touched, term.matrix] for term in system.terms), weights]
    for term, factor in zip(system.all_terms, in_space, strict=True):
        # The row with the largest diagonal is one that the ends of time have not cut short.
        in_time = term.bands[:, abs(term.bands[1]).argmax()] @ waves
        blocks[..., term.row, term.column] += np.outer(factor, in_time)
    blocks = np.where(system.fixed_vertices[touched, None, :, None], np.eye(system.fields), blocks)
    loops = blocks / np.diagonal(blocks, axis1=2, axis2=3)[..., None]
    coupling = np.zeros(system.vertices.owned)
    coupling[touched] = abs(np.linalg.det(loops) - 1).max(axis=1)
    return np.where(coupling > 1e-12, coupling, 0)


def skewness(system: System) -> np.ndarray:
    """For each owned vertex, its row's skew-symmetric part over its diagonal, at their largest.

    The rows are the observed field's own, for a steady state, at a few levels.
    """
    field = system.sensors.column
    own = [term for term in system.terms if term.row == term.column == field]
    levels = np.linspace(min(1, system.levels - 1), system.levels - 1, SAMPLED_LEVELS).astype(int)
    bands = np.array([term.bands[:, levels] for term in own])
    samples = np.unique(np.vstack([bands.sum(axis=1), bands[:, 1]]), axis=1)
    key = (__name__, samples.tobytes())
    if key not in system.reusable:
        largest = np.zeros(system.vertices.owned)
        for steady, diagonal in (np.split(sample, 2) for sample in samples.T):
            parts = [w * system.matrices[t.matrix] for w, t in zip(steady, own, strict=True) if w]
            rows = sum(parts[1:], parts[0])
            transposed = transformed(rows, system.vertices, lambda m: m.transpose(PETSc.Mat()))
            diagonals = system.diagonals[:, [term.matrix for term in own]] @ diagonal
            # A coarse vertex that stands for fixed ones alone has an empty row.
            sizes = np.where(diagonals != 0, abs(2 * diagonals), np.inf)
            largest = np.maximum(largest, abs(rows - transposed).sum(axis=1) / sizes)
        system.reusable[key] = largest
    return system.reusable[key]
