"""The optimality system from its public forms, with a term of our own, solved by SchwarzPC.

The source moves along a road, the x axis. Our term, gamma/2 |r f|^2, charges for the distance r.
"""

import argparse
import sys

import numpy as np

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--gamma", type=float, default=2e-3, help="the own term's weight")
parser.add_argument("--vertices", type=int, default=9, help="along each axis; an odd number")
flags, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest

import firedrake as fd  # noqa: E402

import spacetime  # noqa: E402

mesh = spacetime.box_mesh([-2] * 3, [2] * 3, [flags.vertices] * 3)
time = spacetime.TimeGrid(0, 1, flags.vertices - 1)
transport = spacetime.Transport(mesh, 1.0, (1, 1, 0), open_boundaries=[1, 2, 3, 4])
centres = np.outer(time.times - 0.5, [2, 0, 0])
truth = np.exp(-np.sum((mesh.coordinates.dat.data_ro[:, None] - centres) ** 2, axis=2))
positions = np.random.default_rng(0).uniform(-1.8, 1.8, (40, 3))
readings = spacetime.simulate(transport, time, truth, positions, noise=0.01)
problem = spacetime.Problem(transport, time, readings, spacetime.Regularisation(1e-4, 1e-3))

forms = spacetime.space_time_forms(problem)
(_, _, f), (_, _, g) = fd.TrialFunction(forms.space), fd.TestFunction(forms.space)
x, y, z, t = fd.SpatialCoordinate(forms.space.mesh())
own_term = fd.Constant(flags.gamma) * (y**2 + z**2) * f * g * fd.dx

solution = fd.Function(forms.space)
solver = fd.LinearVariationalSolver(
    fd.LinearVariationalProblem(
        forms.state + forms.adjoint + forms.source + own_term, forms.load, solution, forms.bcs
    ),
    options_prefix="",
    solver_parameters={
        "mat_type": "baij",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "pc_type": "python",
        "pc_python_type": "spacetime.SchwarzPC",
        "schwarz_levels": 2,
        "schwarz_space_parts": 2,
        "schwarz_time_parts": 2,
    },
)
solver.solve()
concentration, adjoint, source = forms.fields(solution)

plain = spacetime.solve(problem, solver_parameters={"ksp_rtol": 1e-10}, intervals=False)
size, say = plain.norm(truth), fd.PETSc.Sys.Print
say(f"iterations: {solver.snes.ksp.its}")
say(f"error with the term: {plain.norm(source - truth) / size:.3f}")
say(f"error without it: {plain.norm(plain.source - truth) / size:.3f}")
say(f"difference from solve: {plain.norm(source - plain.source) / size:.1e}")
