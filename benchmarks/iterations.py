"""Iterations of SchwarzPC with its default ratios: on a control problem, and on Example 3.

The control problem is that of Pearson, Stoll and Wathen (SIAM J. Matrix Anal. Appl. 33, 2012): heat
on the unit square follows a moving bump, with a cost `beta` for the control.
"""

from importlib import import_module

import firedrake as fd

import spacetime

SCHWARZ = {"pc_type": "python", "pc_python_type": "spacetime.SchwarzPC"}


def control_iterations(cells: int, beta: float, levels: int) -> int | None:
    """With Crank-Nicolson rows. None if 300 are too few."""
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells), cells, 1 / cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    (state, adjoint), (v, q) = fd.TrialFunction(space), fd.TestFunction(space)
    x, y, t = fd.SpatialCoordinate(mesh)
    to_middle = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(t) - t
    half = fd.Constant(0.5 / cells)
    v, q = v + (to_middle + half) * v.dx(2), q + (to_middle - half) * q.dx(2)
    form = (state.dx(2) + adjoint / fd.Constant(beta)) * v - (adjoint.dx(2) + state) * q
    form += sum(state.dx(k) * v.dx(k) + adjoint.dx(k) * q.dx(k) for k in (0, 1))
    wanted = t * fd.exp(-30 * ((x - 0.3 - 0.4 * t) ** 2 + (y - 0.5) ** 2))
    given = [(space, "on_boundary"), (space.sub(0), "bottom"), (space.sub(1), "top")]
    problem = fd.LinearVariationalProblem(
        form * fd.dx(degree=3),
        -wanted * q * fd.dx(degree=3),
        fd.Function(space),
        [fd.DirichletBC(part, 0, where) for part, where in given],
    )
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "ksp_max_it": 300, **SCHWARZ}
    options |= {"schwarz_levels": levels, "schwarz_space_parts": 4, "schwarz_time_parts": 2}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    try:
        solver.solve()
    except fd.ConvergenceError:
        return None
    return solver.snes.ksp.its


def main() -> None:
    from harness import paper, show  # it puts the demos on the path

    example3 = import_module("example3")

    for beta in (1e-2, 1e-6):
        for cells in (16, 32, 64):
            one, two = (control_iterations(cells, beta, levels) for levels in (1, 2))
            show(f"control, beta {beta:g}, {cells}^3: {one} with one level, {two} with two")
    problem = paper.problem(example3.EXAMPLE, paper.transport(33), spacetime.TimeGrid(0, 1, 32))
    options = {"schwarz_levels": 2, "schwarz_space_parts": 16, "schwarz_time_parts": 4, **SCHWARZ}
    result = spacetime.solve(problem, solver_parameters=options, intervals=False)
    show(f"Example 3 at 33^4, 64 subdomains: {result.iterations} with two levels")


if __name__ == "__main__":
    main()
