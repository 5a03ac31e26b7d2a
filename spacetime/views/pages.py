"""What the pages share. Each is one file that needs no other, and no network."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..results.file import SensorFit
from .figures import time_label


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
    folder = files(__package__) / "page"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    decimals = max(3 - int(np.floor(np.log10(size))), 0)
    environment.filters |= {"figure": _figure, "coordinate": lambda value: f"{value:.{decimals}f}"}
    columns = fit.positions.tolist(), fit.counts, fit.mean(fit.measured), fit.misfits
    page = environment.get_template(f"{template}.html").render(
        figures={png.stem: address(png.read_bytes()) for png in path.parent.glob("*.png")},
        sensors=zip(fit.names, *columns, strict=True),
        fit={
            "timeLabel": time_label(settings),
            "times": ((times[1:] + times[:-1]) / 2).tolist(),
            "measured": _rounded(fit.measured),
            "modelled": _rounded(fit.modelled),
            "first": int(np.nan_to_num(fit.mean(abs(fit.measured))).argmax()),
        },
        **content,
    )
    path.write_text(page, encoding="utf-8")


def address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _figure(value: float | None, digits: int = 4) -> str:
    return "none" if value is None or np.isnan(value) else f"{value:.{digits}g}"


def _rounded(values: np.ndarray) -> list[list[float | None]]:
    """Short in JSON, and null in a gap."""
    with np.errstate(all="ignore"):
        digits = 4 - np.floor(np.log10(abs(values)))
        scales = 10.0 ** np.clip(np.nan_to_num(digits), -22, 22)
        rounded = np.where(abs(digits) <= 22, np.round(values * scales) / scales, values)
    return np.where(np.isfinite(values), rounded, None).tolist()  # type: ignore[call-overload]
