"""The two forms of the space-time matrix, and its right-hand side.

Both pose the system for the unknowns minus their given values. The residual then measures the
equations alone, and a zero first guess already meets the initial and boundary conditions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from .discrete_problem import DiscreteProblem
from .errors import check_choice
from .forms.extrusion import space_time_form, space_time_space
from .solvers.explicit import sensor_rows
from .solvers.tensor import tensor_matrix


@dataclass(frozen=True)
class Operator:
    matrix: PETSc.Mat
    given_load: PETSc.Vec | None  # what the given values add to the free rows; None if all zero


def tensor(discrete: DiscreteProblem, options: Mapping[str, object]) -> Operator:
    """Kronecker factors, applied by compiled kernels."""
    matrix = tensor_matrix(discrete.system)
    return Operator(matrix, _given_load(discrete, matrix.getPythonContext().couple))


def assembled(discrete: DiscreteProblem, options: Mapping[str, object]) -> Operator:
    """Firedrake's assembly of the 4D form, in 3 x 3 blocks unless the option mat_type is aij."""
    system, time = discrete.system, discrete.time
    mat_type = options.get("mat_type", "baij")
    check_choice("mat_type", mat_type, ["baij", "aij"])
    space = space_time_space(discrete.model.mesh, time.step, time.steps)
    form = space_time_form(discrete.terms, space, time.step)
    matrix = fd.assemble(form, mat_type=mat_type).petscmat

    # Firedrake cannot evaluate at points of an extruded mesh, so this term is added as entries.
    sensors = sensor_rows(system)
    indices = (sensors.indptr.astype(PETSc.IntType), sensors.indices.astype(PETSc.IntType))
    matrix.setValuesCSR(*indices, sensors.data, PETSc.InsertMode.ADD)
    matrix.assemble()

    given_load = _given_load(discrete, matrix.mult)
    matrix.zeroRowsColumns(matrix.getOwnershipRange()[0] + system.constrained, diag=1.0)
    system.attach_to(matrix)
    return Operator(matrix, given_load)


OPERATORS = {"tensor": tensor, "assembled": assembled}


def _given_load(
    discrete: DiscreteProblem, multiply_unconstrained: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> PETSc.Vec | None:
    system = discrete.system
    values = np.zeros(system.shape)
    if not discrete.add_given_values(values):
        return None
    given, load = system.create_vector(values), system.create_vector()
    multiply_unconstrained(given, load)
    given.destroy()
    load.scale(-1)
    return load


def right_hand_side(discrete: DiscreteProblem, operator: Operator) -> PETSc.Vec:
    system = discrete.system
    rows = np.zeros(system.shape)
    if operator.given_load is not None:
        rows += operator.given_load.array_r.reshape(system.shape)
    discrete.add_load(rows)
    system.clear_constrained(rows)
    return system.create_vector(rows)
