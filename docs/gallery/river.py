# %% [markdown]
# # A spill in a river
#
# Something enters a river at a known outfall, and five gauges see it pass. When did it enter, and
# how much? Along the river, the concentration C obeys
#
#     A dC/dt = d/dx (A D dC/dx) - d/dx (Q C) + f,
#
# for the wetted area A = 60 m², the dispersion D = 20 m²/s and the discharge Q = 30 m³/s. With C in
# g/m³, the source f is in grams for each metre and second.

# %%
import firedrake as fd
import numpy as np

import spacetime

river = spacetime.Box([0], [5000], vertices=[251])
time = spacetime.TimeGrid(start=0, end=12000, steps=100)
transport = spacetime.Transport(
    river, capacity=60, diffusivity=60 * 20, velocity=[30], open_boundaries=[1, 2]
)

# %% [markdown]
# ## The readings
#
# These are made up: 100 kg enter around x = 800 m and t = 2,000 s. With gauges of your own, put
# their values into `Readings` instead.

# %%
[x] = fd.SpatialCoordinate(river)
AMOUNT, WIDTH, DURATION = 100e3, 10.0, 400.0


def spill(t):
    shape = fd.exp(-(((x - 800) / WIDTH) ** 2 + ((t - 2000) / DURATION) ** 2) / 2)
    return AMOUNT / (2 * np.pi * WIDTH * DURATION) * shape


gauges = [[400], [1500], [2500], [3500], [4500]]
clean = spacetime.simulate(transport, time, spill, gauges).values
noisy = 2.0 + clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)
readings = spacetime.Readings(gauges, time.times, noisy, background=2.0, absolute_noise=0.01)

# %% [markdown]
# ## The solve
#
# In a river, an earlier spill further up looks like a later one further down. So say where it can
# have been, and that it is not negative. The weights are chosen from the readings.

# %%
assumed = spacetime.Regularisation(region=abs(x - 800) < 30, nonnegative=True)
result = spacetime.solve(spacetime.Problem(transport, time, readings, assumed))
result

# %% [markdown]
# ## The check
#
# The 90% interval holds the true amount, and the rate peaks within a step of the true time.

# %%
report, peak = result.report, result.times[result.rates.argmax()]
print(f"{report['amount'] / 1000:.0f} kg, with a peak at {peak:.0f} s")
assert report["amount_low"] < AMOUNT < report["amount_high"]
assert abs(peak - 2000) <= time.step
