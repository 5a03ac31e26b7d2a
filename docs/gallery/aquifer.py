# %% [markdown]
# # Which works polluted the aquifer?
#
# Three works stand above an aquifer, and twelve wells see a solvent pass. What did each release?
# In plan, the concentration C obeys
#
#     b n dC/dt = div(b n D grad C) - div(b q C) + f,
#
# for the thickness b = 10 m, the porosity n = 0.3, the Darcy flux q = 0.15 m/d along x, and the
# dispersion D = 10 m²/d along the flow and 1 m²/d across it. The units are metres, days and grams.

# %%
import firedrake as fd
import numpy as np

import spacetime

aquifer = spacetime.Box([0, 0], [1000, 400], vertices=[51, 33])
time = spacetime.TimeGrid(start=0, end=1600, steps=40)
transport = spacetime.Transport(
    aquifer, capacity=3.0, velocity=[1.5, 0], diffusivity=[30, 3], open_boundaries=[1, 2]
)

# %% [markdown]
# ## The readings
#
# These are made up: the dye works loses 500 kg around day 400, and the others lose nothing.

# %%
x, y = fd.SpatialCoordinate(aquifer)
AMOUNT, WIDTH, DURATION = 500e3, 25.0, 120.0


def seepage(t):
    squares = ((x - 200) ** 2 + (y - 200) ** 2) / WIDTH**2 + ((t - 400) / DURATION) ** 2
    return AMOUNT / ((2 * np.pi) ** 1.5 * WIDTH**2 * DURATION) * fd.exp(-squares / 2)


wells = [(along, across) for along in (350, 500, 650, 800) for across in (130, 200, 270)]
clean = spacetime.simulate(transport, time, seepage, wells).values
noisy = clean + np.random.default_rng(0).normal(0, np.hypot(0.03, 0.02 * clean))
readings = spacetime.Readings(wells, time.times, noisy, absolute_noise=0.03, relative_noise=0.02)

# %% [markdown]
# ## The solve
#
# Twelve wells cannot determine a whole field. They can tell a few [listed places](../places.md)
# apart, and give each one's history.

# %%
works = {"dye works": (200, 200), "tannery": (150, 300), "depot": (280, 100)}
problem = spacetime.Problem(transport, time, readings, spacetime.Regularisation(places=works))
result = spacetime.solve(problem)
result

# %% [markdown]
# ## The check
#
# The dye works' interval holds the true amount. The other two are given under a twentieth of it.

# %%
(_, low, high), *others = result.places.amounts
print(f"the dye works: {low / 1000:.0f} to {high / 1000:.0f} kg")
assert low < AMOUNT < high
assert max(amount for amount, _, _ in others) < AMOUNT / 20
