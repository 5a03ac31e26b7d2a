"""The optimality system as plain Firedrake objects, for users who add terms of their own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from ..forms import equations
from ..forms.extrusion import cell_matrix_form, space_time_form, space_time_space
from ..forms.terms import Term, TimeRule
from ..problem.statement import Problem
from ..problem.tiled_box import Box
from ..runtime.errors import InputError
from .cell_search import find_cells
from .optimality import C, DiscreteProblem, G
from .varying import set_step


@dataclass(frozen=True, eq=False)
class SpaceTimeForms:
    """Solve `state + adjoint + source == load` in `space`, with `bcs`.

    `space` holds (C, G, f) on the mesh extruded in time, whose last coordinate is the time. Each
    bilinear form is tested with the component of its own unknown.
    """

    space: fd.FunctionSpace
    state: ufl.Form
    adjoint: ufl.Form
    source: ufl.Form
    load: fd.Cofunction
    bcs: list[fd.DirichletBC]

    def fields(self, solution: fd.Function) -> np.ndarray:
        """C, G and f, each as (owned vertices, levels) like the arrays of a result."""
        by_vertex = solution.dat.data_ro.reshape(-1, self.space.mesh().layers, 3)
        return np.moveaxis(by_vertex, 2, 0).copy()


def space_time_forms(problem: Problem) -> SpaceTimeForms:
    """The equations that `solve` solves, as Firedrake objects in the problem's units.

    Parameters
    ----------
    problem : Problem
        It needs a Firedrake mesh, weights that are numbers, known backgrounds, sensors at fixed
        points, and no bound.

    Returns
    -------
    SpaceTimeForms
        Solve ``state + adjoint + source == load`` in its `space`, with its `bcs`. The space holds
        P1 vectors (C, G, f) on the mesh extruded in time, whose last coordinate is the time. Its
        ``fields(solution)`` gives the three as arrays of shape (owned vertices, levels).

    Raises
    ------
    InputError
        If the problem lacks one of those properties.
    """
    _check_is_linear_and_local(problem)
    discrete = DiscreteProblem(problem)
    model, time, penalty = discrete.model, problem.time, discrete.penalty
    space = space_time_space(model.mesh, time.step, time.steps)
    space.mesh().coordinates.dat.data[:, -1] += time.start

    def extruded(terms: list[Term]) -> ufl.Form:
        in_cells = space_time_form(terms, space, time.step, model.clocks, lambda field: field)
        return sum(_on_boundaries(terms, discrete, space), in_cells)

    state = equations.state_equation(model.balance, penalty.loading)
    if (beta := penalty.beta_initial) is not None:
        state += equations.initial_equation(model.balance, time.step, penalty.forms[1], beta)
    state_form = extruded(state)

    rows, given = np.zeros((2, *discrete.system.shape))
    discrete.add_fluxes(rows)
    discrete.add_data(rows, discrete.observations.data)
    rows *= discrete.scaling.rows
    if beta is not None:
        rows[:, 0, C] = beta * discrete.times_penalty(model.initial)
    discrete.add_given_values(given)
    load, values = fd.Cofunction(space.dual()), fd.Function(space)
    load.dat.data_wo[:], values.dat.data_wo[:] = rows.reshape(-1, 3), given.reshape(-1, 3)
    is_given = np.zeros(discrete.system.shape)
    is_given.flat[discrete.system.constrained] = 1
    return SpaceTimeForms(
        space,
        state_form,
        extruded(equations.adjoint_equation(model.balance, time.step)) + _misfit(discrete, space),
        extruded(
            equations.source_equation(
                model.balance, penalty.forms, *penalty.weights, penalty.loading
            )
        ),
        load,
        [_at_nodes(values, field, is_given[..., field].ravel()) for field in range(3)],
    )


def _check_is_linear_and_local(problem: Problem) -> None:
    readings, asked = problem.readings, problem.regularisation
    for is_refused, need in (
        (isinstance(problem.transport.mesh, Box), "a Firedrake mesh: use box_mesh, not a Box"),
        (problem.time.is_steady, "steps in time: a steady problem has nothing to extrude"),
        (asked.places, "a source that is a field, and not listed places"),
        (asked.is_automatic, "weights that are numbers; `solve` chooses some"),
        (asked.nonnegative, "a source of either sign: a bound is no linear equation"),
        (readings.estimates_background, "known backgrounds: an estimate couples all times"),
        (readings.paths or readings.lengths.any(), "sensors at fixed points, each within one cell"),
    ):
        if is_refused:
            raise InputError(f"the space-time forms need {need}")


def _at_nodes(values: fd.Function, field: int, is_chosen: np.ndarray) -> fd.DirichletBC:
    """A region for the source is no marked boundary, so the nodes are set directly."""
    space = values.function_space()
    marks = fd.Function(fd.FunctionSpace(space.mesh(), "CG", 1))
    marks.dat.data_wo[:] = is_chosen
    condition = fd.DirichletBC(space.sub(field), values.sub(field), "bottom")
    condition.nodes = np.flatnonzero(marks.dat.data_ro_with_halos).astype(np.int32)
    return condition


def _misfit(discrete: DiscreteProblem, space: fd.FunctionSpace) -> ufl.Form:
    """Firedrake evaluates at no points of this mesh, so each sensor acts through its cell."""
    mesh, seen = discrete.model.space.firedrake_mesh, discrete.observations
    cells, reference, distances, nearest = find_cells(mesh, seen.readings.positions)
    # The first rank that owns a cell around the sensor takes it.
    found = (distances <= nearest + 1e-10) & (cells < mesh.cell_set.size)
    own = np.flatnonzero(np.argmax(mesh.comm.allgather(found), axis=0) == mesh.comm.rank)
    hats = np.column_stack([1 - reference[own].sum(axis=1), reference[own]])
    matrices = np.zeros((mesh.cell_set.size, discrete.time.steps, *[hats.shape[1]] * 2))
    np.add.at(matrices, cells[own], np.einsum("sn,si,sj->snij", seen.weights[own], hats, hats))
    rule = equations.misfit_rule(discrete.model.balance)
    return cell_matrix_form(G, C, rule, matrices, space, discrete.time.step)


def _on_boundaries(
    terms: Iterable[Term], discrete: DiscreteProblem, space: fd.FunctionSpace
) -> Iterator[ufl.Form]:
    """Nor does it integrate over the sides, so a face's integral acts through its cell too."""
    model, steps = discrete.model, discrete.time.steps
    sums: dict[tuple[int, int, TimeRule], np.ndarray] = {}
    for term in terms:
        if not (integrals := term.space.integrals_by_type("exterior_facet")):
            continue
        by_step = []
        for step in range(1 if model.balance is model.factored else steps):
            set_step(model.clocks, step)
            by_step.append(_cell_matrices(ufl.Form(integrals), model.mesh))
        added = np.stack(by_step, axis=1) * (np.ones(steps) * term.scale)[:, None, None]
        added = added.swapaxes(2, 3) if term.transposed else added
        key = term.equation, term.unknown, term.time
        sums[key] = sums.get(key, 0) + added
    return (cell_matrix_form(*key, each, space, discrete.time.step) for key, each in sums.items())


def _cell_matrices(form: ufl.Form, mesh: fd.MeshGeometry) -> np.ndarray:
    """(owned cells, corners, corners): each cell's share of the form's matrix."""
    broken = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    arguments = fd.TestFunction(broken), fd.TrialFunction(broken)
    form = ufl.replace(form, dict(zip(form.arguments(), arguments, strict=True)))
    matrix = fd.assemble(form, allocation_integral_types=("cell",)).petscmat.getDiagonalBlock()
    corners = mesh.geometric_dimension + 1
    blocks = sp.csr_array(matrix.getValuesCSR()[::-1], matrix.size).tobsr((corners,) * 2).data
    # A cell's nodes are consecutive, but not in the order of its corners.
    cells, places = np.divmod(broken.cell_node_map().values, corners)
    return blocks[cells[:, :, None], places[:, :, None], places[:, None, :]]
