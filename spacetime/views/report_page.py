"""An inversion's report.html."""

import io
from functools import cache, partial
from operator import call
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from mpi4py import MPI
from PIL import Image
from scipy.integrate import trapezoid

from ..problem.dates import Calendar
from ..results.file import ResultFile
from ..results.solution import all_warnings
from ..results.tracks import Emissions
from ..runtime.errors import on_first_rank, shared_map
from .figures import MOST_TRACKS, colour_range, figure_jobs
from .pages import address, fill_page
from .slices import Slicer, caption
from .stated_model import stated_model

MOST_FRAMES = 50
SHADES = 255  # the palette's last entry is clear
ANIMATED = {"source": "viridis", "concentration": "cividis"}


def write_figures_and_page(
    folder: Path, file: ResultFile, emissions: Emissions, comm: MPI.Comm
) -> None:
    slicer = Slicer(file.vertices, file.cells, file.box_shape)
    ranges = {field: colour_range(*file.range_of(field)) for field in ANIMATED}
    levels = np.unique(np.linspace(0, len(file.times) - 1, MOST_FRAMES).round().astype(int))
    if file.axes == "x":
        levels = levels[:0]  # one figure shows all times
    frame = partial(_frame, file, slicer, emissions, ranges)
    jobs = [*figure_jobs(folder, file, slicer, emissions), lambda: list(map(frame, levels))]
    done: list[Any] = shared_map(comm, call, jobs)
    page = partial(_write_page, folder / "report.html", file, slicer, emissions, ranges)
    on_first_rank(comm, lambda: page(done[-1]))


def _write_page(
    path: Path,
    file: ResultFile,
    slicer: Slicer,
    emissions: Emissions,
    ranges: dict[str, tuple[float, float]],
    frames: Any,
) -> None:
    calendar = Calendar.of(file.settings)
    read_for = file.times[: file.sensors.last_level + 1][-1] - file.times[0]
    doubts = all_warnings(file.times, file.sensors, file.report, file.places)
    fill_page(
        path,
        "report",
        file.sensors,
        file.times,
        file.settings,
        size=np.max(slicer.upper - slicer.lower),
        report=file.report,
        warnings=dict.fromkeys([*doubts, *file.report.get("warnings", ())]),
        model=stated_model(file.settings),
        versions=file.versions,
        period=[calendar.date(t) if calendar else f"{t:.10g}" for t in file.times[[0, -1]]],
        axes=file.axes,
        is_steady=file.is_steady,
        amount=emissions.amounts[-1],
        mean_rate=emissions.amounts[-1] / read_for if read_for else emissions.rates[0],
        places=file.places and file.places.rows("amount"),
        tracks=_track_summaries(file, emissions),
        scales={
            field: (*ranges[field], ", ".join(map(to_hex, colormaps[name](np.linspace(0, 1, 9)))))
            for field, name in ANIMATED.items()
        },
        extent=slicer.extent if frames else None,
        frames=frames,
    )


def _track_summaries(file: ResultFile, emissions: Emissions) -> list[dict[str, Any]]:
    summaries, counted = [], file.sensors.last_level + 1
    for number in np.unique(emissions.tracks["track"])[:MOST_TRACKS]:
        track = emissions.tracks[emissions.tracks["track"] == number]
        rates = np.zeros(len(file.times))
        rates[np.searchsorted(file.times, track["time"])] = track["rate"]
        summaries.append(
            {
                "number": number,
                "times": track["time"][[0, -1]],
                "position": [np.average(track[a], weights=track["rate"]) for a in file.axes],
                "rate": track["rate"].mean(),
                "amount": trapezoid(rates[:counted], file.times[:counted]),
            }
        )
    return summaries


def _frame(
    file: ResultFile,
    slicer: Slicer,
    emissions: Emissions,
    ranges: dict[str, tuple[float, float]],
    level: int,
) -> dict[str, Any]:
    calendar = Calendar.of(file.settings)
    time, height = file.times[level], slicer.peak_height(file.finite_level("source", level))
    moment = calendar.date(time) if calendar else f"t = {time:.6g}"
    frame: dict[str, Any] = {"caption": caption(height, "steady" if file.is_steady else moment)}
    for field, name in ANIMATED.items():
        image = slicer.image(file.finite_level(field, level), height)
        frame[field] = address(_png(image, *ranges[field], name))
    now = emissions.tracks[emissions.tracks["time"] == time][:MOST_TRACKS]
    offsets = np.column_stack([now["x"], now["y"]]) - slicer.lower[:2]
    percentages = 100 * offsets / (slicer.upper - slicer.lower)[:2]
    frame["marks"] = np.column_stack([now["track"], percentages]).round(2).tolist()
    return frame


def _png(values: np.ndarray, low: float, high: float, colours: str) -> bytes:
    """With a palette, which is several times as quick to pack as true colours."""
    shades = np.clip((values[::-1] - low) / (high - low) * SHADES, 0, SHADES - 1)
    image = Image.fromarray(np.where(np.isnan(shades), SHADES, shades).astype(np.uint8))
    image.putpalette(_palette(colours))
    image.save(stream := io.BytesIO(), "png", transparency=SHADES, compress_level=3)
    return stream.getvalue()


@cache
def _palette(colours: str) -> bytes:
    return colormaps[colours](np.linspace(0, 1, SHADES + 1), bytes=True)[:, :3].tobytes()
