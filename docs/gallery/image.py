# %% [markdown]
# # Two power plants in a satellite image
#
# A satellite sees the gas columns over a region once. Where are the sources, and what do they emit?
# If the wind v has been steady, the column C in kg/m² obeys
#
#     0 = div(K grad C) - div(v C) + f,
#
# here with v = (5, 1) m/s and the mixing K = 3,000 m²/s. Each pixel is a sensor with one reading.

# %%
import firedrake as fd
import numpy as np

import spacetime

scene = spacetime.Box([-40e3, -30e3], [40e3, 30e3], vertices=[81, 61])
steady = spacetime.Steady()
transport = spacetime.Transport(
    scene, diffusivity=3000, velocity=(5, 1), open_boundaries=[1, 2, 3, 4], exact=True
)

# %% [markdown]
# ## The image
#
# It is made up, with pixels of 2 km: two plants emit 1,000 and 500 kg/s, over a background that
# the solver is not told.

# %%
x, y = fd.SpatialCoordinate(scene)
PLANTS, WIDTH = {(-22e3, 9e3): 1000, (-8e3, -14e3): 500}, 1500.0
source = sum(
    rate / (2 * np.pi * WIDTH**2) * fd.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * WIDTH**2))
    for (a, b), rate in PLANTS.items()
)
pixels = [(a, b) for a in np.arange(-39e3, 40e3, 2e3) for b in np.arange(-29e3, 30e3, 2e3)]
[clean] = spacetime.simulate(transport, steady, source, pixels).values
columns = 6.2 + clean + np.random.default_rng(0).normal(0, 0.003, len(pixels))
readings = spacetime.Readings(pixels, None, columns, absolute_noise=0.003, background="common")

# %% [markdown]
# ## The solve

# %%
assumed = spacetime.Regularisation(nonnegative=True)
result = spacetime.solve(spacetime.Problem(transport, steady, readings, assumed))
result

# %% [markdown]
# ## The check
#
# `tracks` has a row for each source, the largest first. Both plants are found within a pixel, and
# their rates within a fifth.

# %%
for found, (place, rate) in zip(result.tracks[:2], PLANTS.items(), strict=True):
    distance = np.hypot(found["x"] - place[0], found["y"] - place[1])
    print(f"{found['rate']:.0f} kg/s for {rate}, and {distance:.0f} m off")
    assert distance < 2000
    assert abs(found["rate"] / rate - 1) < 0.2
