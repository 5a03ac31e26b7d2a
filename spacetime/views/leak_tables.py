"""The tables of located leaks."""

from pathlib import Path
from typing import Any

import numpy as np

from ..problem.dates import Calendar
from ..problem.geography import project
from ..results.leaks import OPTIONAL, FoundLeaks
from .geojson import write_geojson
from .tables import as_text, write_columns_in_time, write_sensor_fit, write_table

UNLISTED = "(none of these)"
DEGREES = ["latitude", "longitude"]


def write_leak_tables(folder: Path, leaks: FoundLeaks) -> None:
    titles, rows = _in_words(leaks, leaks.table)
    if leaks.settings.get("centre"):
        features = [dict(zip(titles, row, strict=True)) for row in rows]
        write_geojson(folder / "leaks.geojson", leaks, features)
    for name, table in {"leaks": leaks.table, **{n: getattr(leaks, n) for n in OPTIONAL}}.items():
        if table is not None:
            titles, rows = _in_words(leaks, table)
            if name == "inventory":
                rows = [
                    (kind, as_text(own) if kind == "equipment" else own, *rest)
                    for kind, own, *rest in rows
                ]
            write_table(
                folder / f"{name.replace('_', '-')}.csv",
                titles,
                [list(map(_cell, titles, row)) for row in rows],
            )
    tracks = {name: leaks.tracks[name] for name in leaks.tracks.dtype.names or ()}
    write_columns_in_time(folder / "tracks.csv", leaks.settings, tracks)
    write_columns_in_time(folder / "rates.csv", leaks.settings, _rates(leaks))
    write_sensor_fit(folder / "sensor-fit.csv", leaks.sensors)

    if leaks.candidate_names:
        names = [*map(as_text, leaks.candidate_names), UNLISTED]
        ranked = [
            (number, names[k], round(float(shares[k]), 6))
            for number, shares in enumerate(leaks.probabilities, start=1)
            for k in np.argsort(-shares, kind="stable")
        ]
        write_table(folder / "candidates.csv", ["leak", "candidate", "probability"], ranked)


def _rates(leaks: FoundLeaks) -> dict[str, np.ndarray]:
    steps = np.concatenate([np.zeros(0, int), *(np.r_[band.steps] for band in leaks.bands)])
    numbers = np.repeat(leaks.table["leak"], [band.rates.shape[1] for band in leaks.bands] or 0)
    rates = np.hstack([np.zeros((3, 0), np.float32), *(band.rates for band in leaks.bands)])
    order = steps.argsort(kind="stable")
    order = order[rates[2, order] > 0]
    middles = (leaks.times[steps[order]] + leaks.times[steps[order] + 1]) / 2
    bands = zip(("rate", "rate_low", "rate_high"), rates[:, order], strict=True)
    return {"time": middles, "leak": numbers[order], **dict(bands)}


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
