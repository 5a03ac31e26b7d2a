"""The two forms of the space-time matrix, each with its right-hand side.

Both pose the system for the unknowns minus their given values. The residual then measures the
equations alone, and a zero first guess already meets the initial and boundary conditions.
"""

from collections.abc import Callable, Mapping

import firedrake as fd
from petsc4py import PETSc

from .discrete_problem import DiscreteProblem
from .errors import check_choice
from .forms.extrusion import space_time_form, space_time_space
from .solvers.explicit import sensor_rows
from .solvers.tensor import tensor_matrix

LinearSystem = tuple[PETSc.Mat, PETSc.Vec]


def tensor(discrete: DiscreteProblem, options: Mapping[str, object]) -> LinearSystem:
    """Kronecker factors, applied by compiled kernels."""
    matrix = tensor_matrix(discrete.system)
    return matrix, _right_hand_side(discrete, matrix.getPythonContext().couple)


def assembled(discrete: DiscreteProblem, options: Mapping[str, object]) -> LinearSystem:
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

    rhs = _right_hand_side(discrete, matrix.mult)
    matrix.zeroRowsColumns(matrix.getOwnershipRange()[0] + system.constrained, diag=1.0)
    system.attach_to(matrix)
    return matrix, rhs


OPERATORS = {"tensor": tensor, "assembled": assembled}


def _right_hand_side(
    discrete: DiscreteProblem, multiply_unconstrained: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> PETSc.Vec:
    system = discrete.system
    given, rhs = system.create_vector(), system.create_vector()
    discrete.add_given_values(given.array.reshape(system.shape))
    if given.norm(PETSc.NormType.INFINITY) > 0:
        given.scale(-1)
        multiply_unconstrained(given, rhs)
    given.destroy()
    discrete.add_load(rhs.array.reshape(system.shape))
    rhs.array[system.constrained] = 0
    return rhs
