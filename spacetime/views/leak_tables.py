"""The tables of located leaks."""

from pathlib import Path

import numpy as np

from ..problem.dates import Calendar
from ..problem.geography import project
from ..results.leaks import FoundLeaks
from .geojson import write_geojson
from .tables import as_text, write_in_time, write_sensor_fit, write_table

UNLISTED = "(none of these)"


def write_leak_tables(folder: Path, leaks: FoundLeaks) -> None:
    calendar, rows = Calendar.of(leaks.settings), leaks.table.tolist()
    if calendar:
        rows = [(row[0], *map(calendar.date, row[1:3]), *row[3:]) for row in rows]
    titles = list(leaks.table.dtype.names or ())
    if centre := leaks.settings.get("centre"):
        degrees = project(centre, leaks.table["x"], leaks.table["y"], inverse=True)[::-1].T.tolist()
        titles, rows = (
            [*titles, "latitude", "longitude"],
            [(*a, *b) for a, b in zip(rows, degrees, strict=True)],
        )
        write_geojson(
            folder / "leaks.geojson", leaks, [dict(zip(titles, row, strict=True)) for row in rows]
        )
    write_table(folder / "leaks.csv", titles, rows)
    tracks = leaks.tracks.dtype.names or (), leaks.tracks.tolist()
    write_in_time(folder / "tracks.csv", leaks.settings, *tracks)
    write_sensor_fit(folder / "sensor-fit.csv", leaks.sensors)

    middles = ((leaks.times[1:] + leaks.times[:-1]) / 2).tolist()
    rates = [
        [time, number, *values]
        for step, time in enumerate(middles)
        for number, values in enumerate(leaks.rates[:, :, step].tolist(), start=1)
        if values[2] > 0
    ]
    titles = ["time", "leak", "rate", "rate_low", "rate_high"]
    write_in_time(folder / "rates.csv", leaks.settings, titles, rates)

    if leaks.candidate_names:
        names = [*map(as_text, leaks.candidate_names), UNLISTED]
        ranked = [
            (number, names[k], round(float(shares[k]), 6))
            for number, shares in enumerate(leaks.probabilities, start=1)
            for k in np.argsort(-shares, kind="stable")
        ]
        write_table(folder / "candidates.csv", ["leak", "candidate", "probability"], ranked)
