"""The tables of located leaks."""

from pathlib import Path
from typing import Any

import numpy as np

from ..problem.dates import Calendar
from ..problem.geography import project
from ..results.leaks import FoundLeaks
from .geojson import write_geojson
from .tables import as_text, write_in_time, write_sensor_fit, write_table

UNLISTED = "(none of these)"
DEGREES = ["latitude", "longitude"]


def write_leak_tables(folder: Path, leaks: FoundLeaks) -> None:
    titles, rows = _in_words(leaks, leaks.table)
    if leaks.settings.get("centre"):
        features = [dict(zip(titles, row, strict=True)) for row in rows]
        write_geojson(folder / "leaks.geojson", leaks, features)
    tables = {"leaks": leaks.table, "sources": leaks.sources, "instruments": leaks.instruments}
    for name, table in tables.items():
        if table is not None:
            titles, rows = _in_words(leaks, table)
            write_table(
                folder / f"{name}.csv", titles, [list(map(_cell, titles, row)) for row in rows]
            )
    tracks = leaks.tracks.dtype.names or (), leaks.tracks.tolist()
    write_in_time(folder / "tracks.csv", leaks.settings, *tracks)
    write_sensor_fit(folder / "sensor-fit.csv", leaks.sensors)

    middles = (leaks.times[1:] + leaks.times[:-1]) / 2
    steps, numbers = np.nonzero(leaks.rates[:, 2].T > 0)
    values = leaks.rates[numbers, :, steps].T.tolist()
    rates = list(zip(middles[steps].tolist(), (numbers + 1).tolist(), *values, strict=True))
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


def _in_words(leaks: FoundLeaks, table: np.ndarray) -> tuple[list[str], list[tuple[Any, ...]]]:
    """Titles and rows, with dates for times, and with degrees if the sensors had them."""
    columns = {name: table[name].tolist() for name in table.dtype.names or ()}
    if calendar := Calendar.of(leaks.settings):
        columns |= {
            n: list(map(calendar.date, columns[n])) for n in ("start", "end") if n in columns
        }
    titles = list(columns)
    if (centre := leaks.settings.get("centre")) and "x" in columns:
        degrees = project(centre, table["x"], table["y"], inverse=True)[::-1].tolist()
        columns |= dict(zip(DEGREES, degrees, strict=True))
        # In leaks.csv they keep the place that programs know.
        place = titles.index("rate_high") + 1 if "rate_high" in titles else len(titles)
        titles[place:place] = DEGREES
    return titles, list(zip(*(columns[title] for title in titles), strict=True))


def _cell(title: str, value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return as_text(value) if title in ("equipment", "instrument") else value
