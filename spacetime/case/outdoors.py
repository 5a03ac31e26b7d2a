"""A case's [outdoors]: what it stands for, chosen from the sensors and the record."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..problem.buildings import Buildings
from ..problem.dates import moment_text
from ..problem.geography import project
from ..problem.leaks import Candidate
from ..problem.readings import Readings
from ..problem.series import Series
from ..problem.surface_layer import ROUGHNESS, log_wind
from ..problem.time_grid import TimeGrid
from ..runtime.checks import check_number, some_of
from ..runtime.errors import InputError, notice
from ..sites.wind.grid import WindGrid, grid_around
from ..tables.summaries import assume
from ..tables.table import each_with_rows
from ..tables.times import Times
from .buildings import read_buildings
from .formulas import Formula
from .frame import WIDEST_SITE
from .gas import Air
from .periods import Period
from .sections import Section
from .sensors import KEYS as SENSOR_KEYS
from .series import LONG_HOLE, anemometers_in, check_holes, read_wind, times_of_wind
from .table_settings import table_formats
from .timeline import Timeline
from .values import Tabled

KEYS = ["gas", "molar_mass", "wind", "wind_height", "pressure", "temperature"]
KEYS += ["latitude", "longitude", "buildings", "roughness"]
OPEN_FACES = ("xmin", "xmax", "ymin", "ymax", "zmax")
# By section, the entries that say what holds anyway.
DEFAULTS: dict[str, dict[str, list[Any]]] = {
    "transport": {"decay": [0], "capacity": [1], "stabilisation": ["auto"]},
    "boundary": {face: ["open", {"open": True}] for face in OPEN_FACES} | {"zmin": [{"flux": 0}]},
    "initial": {"concentration": [0]},
}
# The box reaches this share of the sensors' extent beyond them, and at least this many metres.
MARGIN, LEAST_MARGIN = 0.25, 20.0
# Sensors that enclose less than this share of their extent's square stand beside a site, not round
# it. Unless equipment or buildings show where it is, it may be this many metres from them.
IN_A_LINE, BESIDE = 0.1, 100.0
CELLS, LAYERS, GRADING, MOST_STEPS = 32, 8, 6.0, 120
SHEAR = 0.15  # the wind grows as this power of the height
# On a mesh, a diffusivity is (speed + CALM) * distance * spread^2 / 2, at a third of the extent.
SPREADS, CALM = np.array([0.25, 0.25, 0.09]), 1.0
CLEAN_PERCENTILE = 20
ROUGHEST = 3.0  # metres: a city centre
ABOVE_ROOFS = 2.5  # the least height of the box, in those of the buildings


@dataclass(frozen=True, eq=False)
class Outdoors:
    air: Air
    anemometers: dict[str, Series]
    wind: Series  # their mean
    wind_height: float
    extent: float
    centre: tuple[float, float] | None  # the longitude and latitude of x = y = 0
    location: tuple[float, float] | None  # the same of the site, for the sun
    states_background: bool
    states_steps: bool
    needs_mesh: str  # what the case says that no steady plume can follow, if anything
    roughness: float | None
    buildings: Buildings | None
    grid: WindGrid | None = None  # of the wind among them

    def shear(self, height: float) -> float:
        """The open wind at this height, as a share of the anemometer's."""
        if self.roughness is None and self.buildings is None:
            return (height / self.wind_height) ** SHEAR
        there, measured = log_wind(
            np.array([height, self.wind_height]), self.roughness or ROUGHNESS
        )
        return float(there / measured)

    @property
    def notices(self) -> list[str]:
        if self.grid is None:
            return []
        sheltered = (
            f"the anemometer, at {self.wind_height:g} m, is lower than the roofs. Its wind is "
            "taken as that of open ground, so it must stand clear of all wakes; `wind_height` is "
            "its height."
        )
        return [
            *self.grid.notices,
            *([sheltered] if self.wind_height < self.grid.roof_height else []),
        ]

    @property
    def coefficients(self) -> dict[str, "Tabled | Outdoors"]:
        """With buildings, the site itself stands for its computed wind."""
        if self.buildings is not None:
            return {"diffusivity": self, "velocity": self}
        speeds = np.linalg.norm(self.wind.values, axis=1)
        mixing = Series(self.wind.times, np.outer(speeds + CALM, self.extent / 3 * SPREADS**2 / 2))
        text = f"((z + 0.1) / {self.wind_height + 0.1:.4g})^{SHEAR}"
        if self.roughness is not None:
            scale = np.log1p(self.wind_height / self.roughness)
            text = f"log(1 + z / {self.roughness:.6g}) / {scale:.6g}"
        profile = Formula(text, "xyzt")
        return {"diffusivity": Tabled(mixing, 1.0), "velocity": Tabled(self.wind, profile)}


def check_units(case: Section) -> None:
    for name, unit in (("time", "s"), ("domain", "m")):
        if isinstance(section := case.get(name, {}), dict) and section.get("unit", unit) != unit:
            raise case.error(f'with [outdoors], the unit under [{name}] is "{unit}"')


def read_outdoors(
    case: Section,
    air: Air,
    readings: Readings,
    candidates: Mapping[str, Candidate],
    timeline: Timeline,
    time: TimeGrid,
    winds: dict[str, Series] | None,
) -> Outdoors:
    section = case.section("outdoors", KEYS)
    anemometers, titled = (winds, None) if winds else _anemometers(section, timeline)
    if winds is None and readings.period and readings.records.times.size:
        period = Period.of(case.section("sensors", SENSOR_KEYS), timeline, [])
        anemometers = {k: period.aligned(w, readings.records.times) for k, w in anemometers.items()}
    wind = _mean_wind(list(anemometers.values()))
    points = _places(readings)
    if titled and "wind_height" not in section:
        assume(f"the wind is taken to be that at {titled:g} m, as its title says")
    height = section.get("wind_height", titled or max(float(np.median(points[:, 2])), 1.0))
    with section.naming_errors():
        check_number("wind_height", height, above=0)
        if not timeline.is_live:  # or else the wind may be late, or have failed
            _check_covers(anemometers, wind, time, timeline)
        if points[:, 2].min() < 0:
            raise InputError("a sensor is below the ground; heights count from there")
    causes = [f"[{name}]" for name in DEFAULTS if _departs(case.get(name, {}), DEFAULTS[name])]
    causes += (["a mesh"] if "mesh" in case.get("domain", {}) else []) + (
        ["paths"] if readings.paths else []
    )
    if causes:
        check_holes(Path(", ".join(anemometers)), wind, time.start, time.end)
    is_stated = case.get("sensors", {}).get("background", "estimate") != "estimate"
    extent = max(float(np.ptp(points[:, :2], axis=0).max()), LEAST_MARGIN)
    centre, location = timeline.frame.centre, _location(section, timeline)
    places, buildings = np.reshape([each.position for each in candidates.values()], (-1, 3)), None
    if "buildings" in section:
        buildings = read_buildings(section, timeline.frame, np.vstack([points, places]))
    site = Outdoors(
        *(air, anemometers, wind, height, extent, centre, location),
        *(is_stated, "steps" in case.get("time", {}), " and ".join(causes)),
        *(_roughness(section, height), buildings),
    )
    if buildings is None:
        return site
    with section.naming_errors():
        buildings.check_outside("sensor", readings.names, readings.positions, readings.ends)
        buildings.check_outside("candidate", list(candidates), places)
        for name, path in readings.paths.items():
            buildings.check_outside("sensor", [name] * len(path.values), path.values)
        if {"velocity", "diffusivity"} <= set(case.get("transport", {})):
            return site
        site = replace(site, grid=grid_around(buildings, np.vstack([points, places])))
    for sentence in site.notices:
        notice(sentence)
    return site


def _departs(entries: Any, defaults: Mapping[str, list[Any]]) -> bool:
    if not isinstance(entries, dict):
        return True  # reading it names its fault
    return any(value not in defaults.get(key.lower(), []) for key, value in entries.items())


def _check_covers(names: Iterable[str], wind: Series, time: TimeGrid, timeline: Timeline) -> None:
    try:
        wind.at(np.array([time.start, time.end]))
    except InputError:
        ends = (*wind.times[[0, -1]], time.start, time.end)
        first, last, start, end = (moment_text(timeline.calendar, each, 1) for each in ends)
        raise InputError(
            f"the wind in {some_of(names)} runs from {first} to {last}, but is needed from {start} "
            f"to {end}. Check the dates and the zones, or set `start` and `end` under [time]."
        ) from None


def wind_times(case: Section, timeline: Timeline) -> list[Times]:
    """For a simulation with no readings to take its time from."""
    forms = table_formats(case.section("outdoors", KEYS), "wind")
    return each_with_rows(forms, lambda form: times_of_wind(form, timeline))


def _roughness(section: Section, wind_height: float) -> float | None:
    if (roughness := section.get("roughness", None)) is not None:
        with section.naming_errors():
            check_number("roughness", roughness, above=0)
        if roughness > min(ROUGHEST, wind_height):
            raise section.error(
                f"roughness is a length in metres, about a tenth of the height of what covers the "
                f"ground. It must be below {ROUGHEST:g} and below wind_height, not {roughness:g}."
            )
    return roughness


def _anemometers(section: Section, timeline: Timeline) -> tuple[dict[str, Series], float | None]:
    """With the height that all their titles state, if any. A pattern's files are one record."""
    found, heights = dict[str, Series](), set()
    listed = [replace(form, near=timeline.frame.anchor) for form in table_formats(section, "wind")]
    for _, forms in groupby(listed, lambda f: f.pattern or id(f)):
        by_name = defaultdict(list)
        for named in each_with_rows(list(forms), anemometers_in):
            for name, own in named.items():
                by_name[name].append(own)
        for name, parts in by_name.items():
            wind, height = read_wind(parts, timeline)
            found[f"{name} ({len(found) + 1})" if name in found else name] = wind
            heights.add(height)
    return found, heights.pop() if len(heights) == 1 else None


def _mean_wind(winds: list[Series]) -> Series:
    """At each time, of those whose tables have no hole there."""
    if len(winds) == 1:
        return winds[0]
    times = np.unique(np.concatenate([each.times for each in winds]))
    totals, counts = np.zeros((len(times), 3)), np.zeros((len(times), 1))
    for wind in winds:
        gaps = np.diff(wind.times, prepend=-np.inf, append=np.inf)
        is_near = gaps[np.searchsorted(wind.times, times)] <= LONG_HOLE * np.median(gaps[1:-1])
        is_near |= np.isin(times, wind.times)
        totals[is_near] += wind.at(times[is_near])
        counts[is_near] += 1
    return Series(times, totals / counts)


def stated_location(case: Section) -> tuple[float, float] | None:
    section = case.section("outdoors", KEYS)
    if "latitude" not in section and "longitude" not in section:
        return None
    longitude, latitude = section["longitude"], section["latitude"]
    with section.naming_errors():
        for name, value, most in (("longitude", longitude, 360), ("latitude", latitude, 90)):
            check_number(name, value)
            if abs(value) > most:
                raise InputError(
                    f"{name} must be in degrees, from -{most} to {most}, not {value:g}"
                )
    return longitude, latitude


def _location(section: Section, timeline: Timeline) -> tuple[float, float] | None:
    """For the sun."""
    centre, location = timeline.frame.centre, timeline.frame.location
    if location is None:
        return centre
    with section.naming_errors():
        if centre and np.hypot(*project(centre, *np.array(location))) > WIDEST_SITE:
            raise InputError("latitude and longitude are far from those of the sensors")
        if timeline.calendar is None or timeline.calendar.origin.tzinfo is None:
            raise InputError(
                "latitude and longitude place the sun, which needs dates with a time zone; set "
                "`zone` under [time]"
            )
    return location


def completed(
    case: Section, site: Outdoors, readings: Readings, candidates: list[np.ndarray]
) -> Section:
    """The case with a domain and boundaries, as far as it has none of its own."""
    own, faces = case.get("domain", {}), case.get("boundary", {})
    if not isinstance(own, dict) or not isinstance(faces, dict) or "mesh" in own:
        return case
    points = np.vstack([_places(readings), *candidates])
    margin = max(MARGIN * site.extent, LEAST_MARGIN)
    is_line = shapely.MultiPoint(points[:, :2]).convex_hull.area < IN_A_LINE * site.extent**2
    reach = max(margin, BESIDE) if is_line and not (candidates or site.buildings) else margin
    middle, sides = (
        (points.max(axis=0) + points.min(axis=0))[:2] / 2,
        np.ptp(points, axis=0)[:2] + 2 * reach,
    )
    roofs = (
        site.buildings.highest_within(middle - sides / 2, middle + sides / 2)
        if site.buildings
        else 0
    )
    top = np.ceil(max(margin, 2 * points[:, 2].max(), ABOVE_ROOFS * roofs))
    box = [[*(middle - sides / 2).tolist(), 0.0], [*(middle + sides / 2).tolist(), float(top)]]
    try:
        sides = np.ptp(np.array(own.get("box", box), float), axis=0)[:2]
        counts = np.maximum(np.round(CELLS * sides / sides.max()), 4).astype(int) + 1
    except (ValueError, TypeError, IndexError):
        counts = np.full(2, CELLS)  # reading the box names its fault
    domain: dict[str, Any] = {
        "box": box,
        "vertices": [*counts.tolist(), LAYERS + 1],
        "grading": [1, 1, GRADING],
    }
    unlisted = [face for face in OPEN_FACES if face not in map(str.lower, faces)]
    return case.with_entries(domain=domain | own, boundary=dict.fromkeys(unlisted, "open") | faces)


def chosen_steps(readings: Readings, time: TimeGrid) -> TimeGrid:
    gaps = np.diff(readings.records.times)[np.diff(readings.records.sensors) == 0]
    interval = max(np.median(gaps), 60.0) if gaps.size else 60.0
    return TimeGrid(
        time.start, time.end, int(np.clip(round((time.end - time.start) / interval), 1, MOST_STEPS))
    )


def clean_air(readings: Readings) -> np.ndarray:
    """For a run on the mesh. The wind turns enough to take the plume off each sensor at times."""
    sensors, _, values = readings.records
    by_sensor = np.split(values, np.searchsorted(sensors, np.arange(1, len(readings.names))))
    return np.array(
        [np.percentile(own, CLEAN_PERCENTILE) if own.size else 0.0 for own in by_sensor]
    )


def _places(readings: Readings) -> np.ndarray:
    return np.vstack(
        [readings.positions, readings.ends, *(path.values for path in readings.paths.values())]
    )
