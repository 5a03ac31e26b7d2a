# %% [markdown]
# # A methane leak on an open site
#
# Eight sensors and an anemometer watch a site for six hours. Is anything leaking, where, and how
# much? `locate_site` needs no mesh: in each minute, a source of the rate q adds a Gaussian plume
#
#     C = q / (2π U sy sz) · exp(-y² / 2 sy²) · [exp(-(z - h)² / 2 sz²) + exp(-(z + h)² / 2 sz²)],
#
# where U is the wind's speed, y the distance from the plume's axis and h the source's height. The
# width sy and the depth sz grow downwind, by a share that is [fitted to the readings](../model.md).

# %%
from datetime import UTC, datetime

import numpy as np

import spacetime

random = np.random.default_rng(0)
times = 60.0 * np.arange(360)
direction = 200 + 0.7 * np.arange(360) + random.normal(0, 12, 360)
wind = spacetime.Series.from_compass(times, speed=random.uniform(2, 4, 360), direction=direction)
angles = np.radians(np.arange(0, 360, 45))
positions = np.column_stack([50 * np.cos(angles), 50 * np.sin(angles), np.full(8, 2.4)])

# %% [markdown]
# ## The readings
#
# These are made up by the formula above, with widths that grow in proportion to the distance, and
# with scatter. The wellhead leaks 0.6 g/s from the first hour to the fifth.

# %%
equipment = {"wellhead": (-18, 9, 1.5), "separator": (28, -6, 1.5), "tank": (5, 25, 3.0)}
RATE, GRAMS_IN_A_PPM = 0.6, 6.79e-4  # g/s, and g/m3 of methane

velocity = wind.values[:, :1] + 1j * wind.values[:, 1:2]
offsets = (positions[:, 0] + 18) + 1j * (positions[:, 1] - 9)
seen_from_wind = offsets * abs(velocity) / velocity
downwind = np.maximum(seen_from_wind.real, 1e-3)
width, depth = 0.22 * downwind, 0.08 * downwind
across = np.exp(-((seen_from_wind.imag / width) ** 2) / 2)
upward = sum(np.exp(-(((2.4 + sign * 1.5) / depth) ** 2) / 2) for sign in (-1, 1))
plume = RATE / (2 * np.pi * abs(velocity) * width * depth) * across * upward
plume[(times < 3600) | (times >= 18000)] = 0
ppm = 2.0 + plume / GRAMS_IN_A_PPM * random.lognormal(0, 0.2, plume.shape)
ppm += random.normal(0, 0.03, plume.shape)

# %% [markdown]
# ## The search
#
# With loggers of your own, begin here. The [case file](../outdoors.md) does the same from tables.

# %%
site = spacetime.OpenSite(
    spacetime.Readings(positions, times, ppm),
    wind,
    unit="ppm",
    gas="methane",
    candidates=equipment,
    origin=datetime(2026, 6, 14, 6, tzinfo=UTC),
)
leaks = spacetime.locate_site(site)
leaks

# %% [markdown]
# ## The check
#
# There is one source, at the wellhead, and the total's 90% interval holds the truth.

# %%
report = leaks.report
print(f"{report['amount'] / 1000:.1f} kg, for {RATE * 14400 / 1000:.1f} kg")
assert leaks.sources["equipment"].tolist() == ["wellhead"]
assert report["amount_low"] < RATE * 14400 < report["amount_high"]
