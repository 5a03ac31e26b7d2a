# %% [markdown]
# # A term of your own
#
# A nutrient enters a channel, and a reed bed along one bank takes it up. That uptake is no part of
# spacetime's equation, so add it:
#
#     dC/dt = div(a grad C) - div(v C) - k C + f,
#
# where k is 1.5 among the reeds and 0 elsewhere. In the weak form, with the trial function u and
# the test function w, the new term is the integral of k u w. spacetime derives its adjoint.

# %%
import firedrake as fd
import numpy as np

import spacetime

channel = spacetime.Box([0, 0], [4, 1], vertices=[41, 11])
time = spacetime.TimeGrid(start=0, end=4, steps=20)
x, y = fd.SpatialCoordinate(channel)


def uptake(u, w):
    return fd.conditional(y < 0.4, 1.5, 0.0) * u * w * fd.dx


water = {"diffusivity": 0.05, "velocity": (1, 0), "open_boundaries": [1, 2], "exact": True}
with_reeds = spacetime.Transport(channel, terms=[uptake], **water)

# %% [markdown]
# ## The readings
#
# These are made up. The inlet emits 1 in each unit of time, so 4 in all.

# %%
inlet = fd.exp(-((x - 0.8) ** 2 + (y - 0.5) ** 2) / 0.2**2) / (np.pi * 0.2**2)
positions = np.random.default_rng(0).uniform((0, 0), (4, 1), (150, 2))
readings = spacetime.simulate(with_reeds, time, inlet, positions, noise=0.01)

# %% [markdown]
# ## The solve

# %%
result = spacetime.solve(spacetime.Problem(with_reeds, time, readings))
result

# %% [markdown]
# ## The check
#
# With the term, the amount is right. Without it, the reeds pass for a negative source, and over a
# third of the amount is missed.

# %%
plain = spacetime.Transport(channel, **water)
without = spacetime.solve(spacetime.Problem(plain, time, readings), intervals=False)
print(f"{result.report['amount']:.2f} with the term, and {without.report['amount']:.2f} without")
assert abs(result.report["amount"] - 4) < 0.2
assert without.report["amount"] < 4 * 2 / 3
