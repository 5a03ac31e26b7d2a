"""An open site's readings from puffs in a gusty wind, which share nothing with the steady plume."""

from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.signal import lfilter

START = datetime(2025, 6, 14, 6, tzinfo=UTC)
RING = [(55 * np.cos(angle), 40 * np.sin(angle), 2.4) for angle in np.arange(8) * np.pi / 4 + 0.2]
GRAMS_PER_PPM = 16.043 * 101300 / (8.314462618 * 288) * 1e-6
BEAT, AGES = 3.0, np.arange(1, 45)  # seconds between puffs, and how many are followed
CASE = """[outdoors]
gas = "methane"
wind = "wind.csv"

[sensors]
positions = "sensors.csv"
readings = "readings.csv"
unit = "ppm"

[leaks]
region = "z < 6"
"""


def wander(random, count, seconds):
    keep = np.exp(-BEAT / seconds)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.standard_normal(count))


def site(leaks, minutes, points=RING, seed=0):
    """Leaks are (x, y, z, g/s, first minute, last minute). Gives minute means: u + iv, and ppm."""
    random, count = np.random.default_rng(seed), round(minutes * 60 / BEAT)
    turning = (
        np.arange(count) * BEAT / 1500
        + 0.3 * wander(random, count, 300)
        + 0.15 * wander(random, count, 20)
    )
    wind = 3 * np.exp(0.15 * wander(random, count, 200) + 1j * turning)
    drift, born = BEAT * wind.cumsum(), np.arange(count)[:, None] - AGES
    travel = 3 * BEAT * AGES
    wide, deep = 1 + 0.11 * travel, 0.4 + 0.08 * travel
    excess = np.zeros((count, len(points)))
    for x, y, z, rate, first, last in leaks:
        centres = x + 1j * y + drift[:, None] - drift[np.maximum(born, 0)]
        masses = rate * BEAT * ((born >= first * 60 / BEAT) & (born < last * 60 / BEAT))
        for k, (east, north, up) in enumerate(points):
            vertical = sum(np.exp(-((up + sign * z) ** 2) / (2 * deep**2)) for sign in (-1, 1))
            bells = np.exp(-(abs(centres - east - 1j * north) ** 2) / (2 * wide**2)) * vertical
            excess[:, k] += np.sum(masses * bells / ((2 * np.pi) ** 1.5 * wide**2 * deep), axis=1)
    return wind.reshape(minutes, -1).mean(axis=1), excess.reshape(minutes, -1, len(points)).mean(
        axis=1
    ) / GRAMS_PER_PPM


def with_backgrounds(ppm, seed=0):
    random, hours = np.random.default_rng(seed), np.arange(len(ppm))[:, None] / 60
    sensors = ppm.shape[1]
    drift = 0.08 * np.sin(hours + random.uniform(0, 6, sensors))
    return (
        ppm + random.uniform(1.8, 2.2, sensors) + drift + 0.02 * random.standard_normal(ppm.shape)
    )


def write_table(path, titles, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (titles, *rows)))


def write_site(folder, wind, ppm, points=RING, vane=0.0, every=1):
    """The vane reads `vane` degrees too little. Readings are means over `every` minutes."""
    names = [f"S{k + 1}" for k in range(ppm.shape[1])]
    stamps = [f"{START + timedelta(minutes=k):%Y-%m-%dT%H:%MZ}" for k in range(len(ppm))]
    directions = (270 - np.degrees(np.angle(wind)) - vane) % 360
    winds = zip(stamps, abs(wind).round(2), directions.round(1), strict=True)
    write_table(folder / "wind.csv", ["time", "speed (m/s)", "direction"], winds)
    means = ppm.reshape(-1, every, len(names)).mean(axis=1).round(3)
    rows = ([stamp, *row] for stamp, row in zip(stamps[every // 2 :: every], means, strict=True))
    write_table(folder / "readings.csv", ["time", *names], rows)
    titles = ["name", "x", "y", "z", "x2", "y2", "z2"][: 1 + len(points[0])]
    places = ([name, *np.round(point, 2)] for name, point in zip(names, points, strict=True))
    write_table(folder / "sensors.csv", titles, places)
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"
