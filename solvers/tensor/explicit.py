"""A system's entries written out, for a direct solver or to add to an assembled matrix."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .distribution import Distribution, to_petsc
from .system import KroneckerTerm, System, tridiagonal


def sensor_rows(system: System) -> sp.csr_array:
    """This rank's rows of the sensor term, before constraints."""
    term, levels, fields = system.sensors, system.levels, system.fields
    entries = system.sensor_entries
    time = tridiagonal(term.bands).tocoo()
    rows = (entries.rows[:, None] * levels + time.row) * fields + term.row
    columns = (entries.columns[:, None] * levels + time.col) * fields + term.column
    values = entries.series()[:, time.row] * time.data
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=system.sizes)


def kronecker_rows(system: System, matrix: sp.csr_array, term: KroneckerTerm) -> sp.csr_array:
    """This rank's rows of a term with this spatial matrix, before constraints."""
    coupling = sp.csr_array(([1.0], ([term.row], [term.column])), shape=(system.fields,) * 2)
    return sp.kron(matrix, sp.kron(tridiagonal(term.bands), coupling, format="coo"), format="csr")


def explicit_matrix(system: System) -> PETSc.Mat:
    """The whole matrix, which takes hundreds of times the memory of its factors."""
    rows = sensor_rows(system)
    for term in system.terms:
        added, active_set = (
            kronecker_rows(system, system.matrices[term.matrix], term),
            system.active_set,
        )
        if active_set is not None and term.row == active_set.field != term.column:
            added = (
                sp.diags_array(np.repeat(active_set.freedom, system.fields), dtype=float) @ added
            )
        rows = rows + added
    unknowns = Distribution.from_owned(system.vertices.comm, system.sizes[0])
    is_free = np.ones(unknowns.owned)
    is_free[system.constrained] = 0
    rows = sp.diags_array(is_free) @ rows @ sp.diags_array(unknowns.allgather(is_free))
    barrier = system.barrier_diagonal()
    diagonal = 1 - is_free if barrier is None else 1 - is_free + barrier
    rows = rows + sp.diags_array(diagonal, offsets=unknowns.start, shape=system.sizes)
    return to_petsc(rows.tocsr(), unknowns)
