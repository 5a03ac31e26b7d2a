"""report.html: one file that needs no other, and no network."""

import base64
import io
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.image import imsave

from ..problem.dates import Calendar
from ..results.file import ResultFile
from ..results.tracks import Emissions
from .figures import MOST_TRACKS, colour_range, time_label
from .slices import Slicer

MOST_FRAMES = 50
ANIMATED = {"source": "viridis", "concentration": "cividis"}


def write_page(path: Path, file: ResultFile, slicer: Slicer, emissions: Emissions) -> None:
    """The figures must be in the same folder."""
    folder = files(__package__) / "page"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = _figure
    decimals = max(3 - int(np.floor(np.log10(np.max(slicer.upper - slicer.lower)))), 0)
    environment.filters["coordinate"] = lambda value: f"{value:.{decimals}f}"
    fit, calendar = file.sensors, Calendar.of(file.settings)
    ranges = {field: colour_range(*file.range_of(field)) for field in ANIMATED}
    page = environment.from_string((folder / "report.html").read_text()).render(
        style=(folder / "report.css").read_text(),
        script=(folder / "report.js").read_text(),
        report=file.report,
        period=[calendar.date(t) if calendar else f"{t:.10g}" for t in file.times[[0, -1]]],
        amount=emissions.amounts[-1],
        mean_rate=emissions.amounts[-1] / np.ptp(file.times),
        tracks=_track_summaries(file, emissions),
        figures={png.stem: _address(png.read_bytes()) for png in path.parent.glob("*.png")},
        scales={
            field: (*ranges[field], ", ".join(map(to_hex, colormaps[name](np.linspace(0, 1, 9)))))
            for field, name in ANIMATED.items()
        },
        extent=slicer.extent,
        sensors=zip(
            fit.names,
            fit.positions.tolist(),
            fit.counts,
            fit.mean(fit.measured),
            fit.misfits,
            strict=True,
        ),
        data={
            "frames": _frames(file, slicer, emissions, ranges),
            "timeLabel": time_label(file),
            "times": ((file.times[1:] + file.times[:-1]) / 2).tolist(),
            "measured": _rounded(fit.measured),
            "modelled": _rounded(fit.modelled),
            "first": int(np.nan_to_num(fit.mean(abs(fit.measured))).argmax()),
        },
    )
    path.write_text(page, encoding="utf-8")


def _figure(value: float | None, digits: int = 4) -> str:
    return "none" if value is None or np.isnan(value) else f"{value:.{digits}g}"


def _address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _rounded(values: np.ndarray) -> list[list[float | None]]:
    """Short in JSON, and null in a gap."""
    is_finite = np.isfinite(values).tolist()
    return [
        [float(f"{value:.5g}") if finite else None for value, finite in zip(*row, strict=True)]
        for row in zip(values.tolist(), is_finite, strict=True)
    ]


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
            frame[field] = _address(png.getvalue())
        now = emissions.tracks[emissions.tracks["time"] == time][:MOST_TRACKS]
        places = (np.column_stack([now["x"], now["y"]]) - slicer.lower[:2]) / (
            slicer.upper - slicer.lower
        )[:2]
        frame["marks"] = np.column_stack([now["track"], 100 * places]).round(2).tolist()
        frames.append(frame)
    return frames
