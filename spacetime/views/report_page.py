"""An inversion's report.html."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.image import imsave

from ..problem.dates import Calendar
from ..results.file import ResultFile
from ..results.solution import unseen_warning
from ..results.tracks import Emissions
from .figures import MOST_TRACKS, colour_range
from .pages import address, fill_page
from .slices import Slicer

MOST_FRAMES = 50
ANIMATED = {"source": "viridis", "concentration": "cividis"}


def write_page(path: Path, file: ResultFile, slicer: Slicer, emissions: Emissions) -> None:
    calendar = Calendar.of(file.settings)
    ranges = {field: colour_range(*file.range_of(field)) for field in ANIMATED}
    fill_page(
        path,
        "report",
        file.sensors,
        file.times,
        file.settings,
        size=np.max(slicer.upper - slicer.lower),
        report=file.report,
        warning=unseen_warning(file.report),
        period=[calendar.date(t) if calendar else f"{t:.10g}" for t in file.times[[0, -1]]],
        amount=emissions.amounts[-1],
        mean_rate=emissions.amounts[-1] / np.ptp(file.times),
        tracks=_track_summaries(file, emissions),
        scales={
            field: (*ranges[field], ", ".join(map(to_hex, colormaps[name](np.linspace(0, 1, 9)))))
            for field, name in ANIMATED.items()
        },
        extent=slicer.extent,
        frames=_frames(file, slicer, emissions, ranges),
    )


def _track_summaries(file: ResultFile, emissions: Emissions) -> list[dict[str, Any]]:
    summaries = []
    for number in np.unique(emissions.tracks["track"])[:MOST_TRACKS]:
        track = emissions.tracks[emissions.tracks["track"] == number]
        rates = np.zeros(len(file.times))
        rates[np.searchsorted(file.times, track["time"])] = track["rate"]
        summaries.append(
            {
                "number": number,
                "times": track["time"][[0, -1]],
                "position": [np.average(track[axis], weights=track["rate"]) for axis in "xyz"],
                "rate": track["rate"].mean(),
                "amount": np.diff(file.times) @ (rates[1:] + rates[:-1]) / 2,
            }
        )
    return summaries


def _frames(
    file: ResultFile, slicer: Slicer, emissions: Emissions, ranges: dict[str, tuple[float, float]]
) -> list[dict[str, Any]]:
    frames, calendar = [], Calendar.of(file.settings)
    for level in np.unique(np.linspace(0, len(file.times) - 1, MOST_FRAMES).round().astype(int)):
        time, height = file.times[level], slicer.peak_height(file.finite_level("source", level))
        moment = calendar.date(time) if calendar else f"t = {time:.6g}"
        frame: dict[str, Any] = {"caption": f"{moment}, z = {height:.4g}"}
        for field, name in ANIMATED.items():
            image, png = slicer.image(file.finite_level(field, level), height), io.BytesIO()
            imsave(png, image, *ranges[field], cmap=name, format="png", origin="lower")
            frame[field] = address(png.getvalue())
        now = emissions.tracks[emissions.tracks["time"] == time][:MOST_TRACKS]
        places = (np.column_stack([now["x"], now["y"]]) - slicer.lower[:2]) / (
            slicer.upper - slicer.lower
        )[:2]
        frame["marks"] = np.column_stack([now["track"], 100 * places]).round(2).tolist()
        frames.append(frame)
    return frames
