# %% [markdown]
# # The paper's Example 1
#
# Two Gaussian sources move through the cube (-2, 2)³ for one unit of time. The concentration C
# obeys
#
#     dC/dt = div(grad C) - div(v C) + f,    v = (1, 1, 1),
#
# with C = 0 on the four side walls. A grid of 14³ sensors reads C with 1% noise. The task is to
# recover f from those readings, by the paper's two-level space-time Schwarz method.

# %%
import firedrake as fd
import numpy as np

import spacetime

box = spacetime.Box([-2] * 3, [2] * 3, vertices=[17] * 3)
time = spacetime.TimeGrid(start=0, end=1, steps=16)
transport = spacetime.Transport(
    box,
    diffusivity=1.0,
    velocity=(1.0, 1.0, 1.0),
    concentration=dict.fromkeys([1, 2, 3, 4], 0.0),
    flux=dict.fromkeys([5, 6], fd.Constant(0.0)),
    stabilisation="none",
)

# %% [markdown]
# ## The readings
#
# The true source is an array with a row for each vertex and a column for each time level. It makes
# the readings, and scores the answer. The solver never sees it.


# %%
def source_at(t):
    swing = abs(np.cos(4 * t))
    first = [np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.cos(4 * np.pi * t)]
    second = [1 - 2 * swing, -1 + 2 * swing, -1 + 2 * t**2]
    centres = 2 * np.array([first, second])
    return sum(np.exp(-np.sum((box.points - centre) ** 2, axis=1) / 4) for centre in centres)


true_source = np.column_stack([source_at(t) for t in time.times])
axis = np.linspace(-2, 2, 14)
positions = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
readings = spacetime.simulate(transport, time, true_source, positions, noise=0.01)

# %% [markdown]
# ## The solve
#
# The weights are the paper's. PETSc options choose its preconditioner: 8 parts in space times 2 in
# time, each with ILU(0), and a coarse level that has half the cells and half the steps.

# %%
weights = spacetime.Regularisation(beta_time=3.6e-5, beta_space=3.6e-3)
problem = spacetime.Problem(transport, time, readings, weights)
schwarz = {
    "pc_type": "python",
    "pc_python_type": "spacetime.SchwarzPC",
    "schwarz_levels": 2,
    "schwarz_space_parts": 8,
    "schwarz_time_parts": 2,
    "schwarz_coarsen_space": 2,
    "schwarz_coarsen_time": 2,
}
result = spacetime.solve(problem, solver_parameters=schwarz)
result

# %% [markdown]
# ## The check
#
# The source is about a tenth off in the L2 norm, because the penalty smooths it. Without the coarse
# level, the same subdomains need over twice the iterations.

# %%
error = result.relative_error(true_source)
one_level = spacetime.solve(
    problem, solver_parameters=schwarz | {"schwarz_levels": 1}, intervals=False
)
print(f"error {error:.3f}; iterations {result.iterations}, or {one_level.iterations} on one level")
assert error < 0.12
assert 2 * result.iterations < one_level.iterations
