"""What the pages share. Each is one file that needs no other, and no network."""

import base64
from dataclasses import replace
from datetime import UTC
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..problem.dates import Calendar
from ..results.file import SensorFit
from .figures import time_label

MOST_SHOWN_STEPS = 1500


def fill_page(
    path: Path,
    template: str,
    fit: SensorFit,
    times: np.ndarray,
    settings: dict[str, Any],
    size: float,
    **content: Any,
) -> None:
    """The figures must be in the same folder. `size` is the domain's, for rounding coordinates."""
    units, factors = settings.get("reading_units") or ([""] * len(fit.names), [1] * len(fit.names))
    measured, modelled = (
        each / np.array(factors)[:, None] for each in (fit.measured, fit.modelled)
    )
    fit = replace(fit, measured=measured, modelled=modelled)
    middles = (times[1:] + times[:-1]) / 2 if len(times) > 1 else times
    stride, label = -(-len(middles) // MOST_SHOWN_STEPS), time_label(settings)
    firsts, shown = np.arange(0, len(middles), stride), middles[::stride].tolist()
    if calendar := Calendar.of(settings):
        clock = [calendar.local(time) for time in shown]
        shown = [1e3 * each.replace(tzinfo=UTC).timestamp() for each in clock]
        label = f"time from {clock[0]:%Y-%m-%d}" + (
            f" ({clock[0].tzinfo})" if clock[0].tzinfo else ""
        )
    decimals = max(3 - int(np.floor(np.log10(size))), 0)
    places = fit.positions.tolist()
    render_page(
        path,
        template,
        sensors=zip(
            fit.names, places, fit.counts, fit.mean(measured), fit.misfits, units, strict=True
        ),
        coordinate=lambda value: f"{value:.{decimals}f}",
        fit={
            "timeLabel": label,
            "hasDates": bool(calendar),
            "times": shown,
            "stride": stride,
            "units": units,
            "measured": _rounded(np.fmax.reduceat(measured, firsts, axis=1)),
            "modelled": _rounded(np.fmax.reduceat(modelled, firsts, axis=1)),
            "first": int(np.nan_to_num(fit.mean(abs(measured)) * factors).argmax()),
        },
        **content,
    )


def render_page(path: Path, template: str, **content: Any) -> None:
    folder = files(__package__) / "page"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"figure": _figure, "percent": "{:.0%}".format}
    environment.filters["coordinate"] = content.pop("coordinate", str)
    figures = {png.stem: address(png.read_bytes()) for png in path.parent.glob("*.png")}
    page = environment.get_template(f"{template}.html").render(figures=figures, **content)
    path.write_text(page, encoding="utf-8")


def address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _figure(value: float | None, digits: int = 4) -> str:
    return "none" if value is None or not np.isfinite(value) else f"{value:.{digits}g}"


def _rounded(values: np.ndarray) -> list[list[float | None]]:
    """Short in JSON, and null in a gap."""
    with np.errstate(all="ignore"):
        digits = 4 - np.floor(np.log10(abs(values)))
        scales = 10.0 ** np.clip(np.nan_to_num(digits), -22, 22)
        rounded = np.where(abs(digits) <= 22, np.round(values * scales) / scales, values)
    return np.where(np.isfinite(values), rounded, None).tolist()  # type: ignore[call-overload]
