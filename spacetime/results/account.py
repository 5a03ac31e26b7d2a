"""What was found in a stretch of time, in a form that can be cut, joined and summed.

Draws with the same index share the errors that all rates have in common.
"""

import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from ..runtime.files import to_json
from .file import SensorFit, read_sensor_fit

DRAWS, FAINT_DRAWS = 1600, 100
# In each draw, the rank of the error that all amounts of a site share.
COMMON_RANKS = np.random.default_rng(0).permutation(DRAWS)
OUTAGE, FAULT, ODDITY, UNEXPLAINED = "outage", "fault", "oddity", "unexplained"
HIGH, WORK = "high", "work"  # a reading above the alerts' concentration; work that the log has
DOUBTS = UNEXPLAINED, HIGH  # the kinds that forbid an all-clear
SOURCE = "source \N{OBJECT REPLACEMENT CHARACTER}"  # stands in a remark until it has a number


class Finding(NamedTuple):
    """A stretch of an instrument that was doubted or set aside. In an outage it told nothing."""

    instrument: str
    start: float
    end: float
    text: str
    kind: str = ODDITY


@dataclass(frozen=True, eq=False)
class Place:
    """Where a source is, by the readings from `since` on."""

    source: int
    point: np.ndarray
    draws: np.ndarray
    probabilities: np.ndarray  # of each candidate, and of none
    size: float
    moves: bool
    is_on_site: bool
    since: float
    remarks: list[str]

    @property
    def spreads(self) -> np.ndarray:
        return np.sqrt(np.mean((self.draws - self.point) ** 2, axis=0))


@dataclass(frozen=True, eq=False)
class Event:
    source: int
    start: float
    end: float
    first_step: int
    rates: np.ndarray  # (steps, 3): the median and the bounds
    track: np.ndarray  # rows of the time, x, y and z from the source's place, and the rate
    amounts: np.ndarray  # draws
    mean_rates: np.ndarray  # draws
    blind: np.ndarray  # the starts and ends of long stretches in which no sensor saw it
    shown_over: float  # when the sensors had shown it to be over; infinite if they have not
    refound_from: float  # the readings from here on would find it again
    vane: list[float]  # the turn of the wind that was fitted with it, and its deviation, in radians
    id: int = 0  # none, for one from beyond the site
    # If it may be from another place than its source's, these stand in for those of the `Place`.
    places: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    probabilities: np.ndarray = field(default_factory=lambda: np.zeros(0))
    point: np.ndarray = field(default_factory=lambda: np.zeros(0))  # if another is the likeliest

    def at(self, place: Place) -> Place:
        """Its source's place, with this event's own doubt."""
        if not len(self.places):
            return place
        point = self.point if len(self.point) else place.point
        return replace(place, point=point, draws=self.places, probabilities=self.probabilities)


@dataclass(frozen=True, eq=False)
class DetectionMaps:
    """The detection limit at each vertex in a sample of hours; NaN outside the region."""

    times: np.ndarray
    weights: np.ndarray  # the time that each stands for
    limits: np.ndarray
    ceiling: float  # times the lowest limits: beyond it there is none


@dataclass(frozen=True, eq=False)
class Coverage:
    """The least rate that would be found, for leaks that start on each hour of an open site."""

    places: np.ndarray  # `listed` candidates, then `lattice` across the site, then sources
    listed: int
    lattice: int
    starts: np.ndarray
    lengths: np.ndarray  # of the hours, which are whole steps
    durations: np.ndarray  # of the leaks; the first is an hour
    limits: np.ndarray  # (starts, places, durations)
    wind: np.ndarray  # u + iv in each step; NaN where it is not known
    anemometers: list[str]

    @property
    def hourly(self) -> np.ndarray:
        return self.limits[..., 0]

    @property
    def usual_places(self) -> slice:
        """The equipment, or else the whole site."""
        return slice(self.listed or self.lattice)

    def column_of(self, point: np.ndarray, probabilities: np.ndarray) -> int:
        """That of a source: its likeliest equipment's, or the nearest."""
        if (likeliest := int(probabilities.argmax())) < self.listed:
            return likeliest
        return self.listed + int(np.sum((self.places - point) ** 2, 1)[self.listed :].argmin())


@dataclass(frozen=True, eq=False)
class Faint:
    """The steady rates of sources that were too small to find, in a stretch of time."""

    start: float
    end: float
    rates: np.ndarray  # (draws, listed candidates or else the whole ground), by rising sum
    is_shown: bool  # whether the readings show that there are any
    # For each second, the products of what the readings leave and of each place's coupling.
    products: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread: float = 0.0  # of the logarithm of a factor on all rates


@dataclass(frozen=True, eq=False)
class Rows:
    """The latest rows of one instrument, since a logger may not keep them."""

    name: str
    is_wind: bool
    table: np.ndarray  # the time; and the reading, or u and v


@dataclass(frozen=True, eq=False)
class Account:
    times: np.ndarray
    sensors: SensorFit
    vertices: np.ndarray
    cells: np.ndarray
    candidate_names: list[str]
    candidate_positions: np.ndarray
    places: list[Place]
    events: list[Event]
    findings: list[Finding]
    maps: DetectionMaps
    coverage: Coverage | None
    notices: list[str]  # any of them forbids an all-clear
    remarks: list[str]  # on the latest readings as a whole; each place has those of its time
    calibrated: dict[str, Any]
    last_id: int = 0
    search: dict[str, Any] = field(default_factory=dict)  # where the latest one ended
    progress: dict[str, Any] = field(default_factory=dict)  # how far the tables were read
    faint: list[Faint] = field(default_factory=list)
    rows: list[Rows] = field(default_factory=list)

    @property
    def step(self) -> float:
        return float((self.times[-1] - self.times[0]) / (len(self.times) - 1))

    def best_places(self) -> dict[int, Place]:
        """For each source, the narrowest."""
        ranked = sorted(self.places, key=lambda each: -each.spreads[:2].prod())
        return {each.source: each for each in ranked}

    def write(self, group: h5py.Group) -> None:
        """Only what a result does not have anyway."""
        _write_list(group.create_group("coverage"), [self.coverage] if self.coverage else [])
        _write_list(group.create_group("maps"), [self.maps])
        _write_list(group.create_group("places"), self.places)
        _write_list(group.create_group("events"), self.events)
        _write_list(group.create_group("faint"), self.faint)
        _write_list(group.create_group("rows"), self.rows)
        group["text"] = to_json({name: getattr(self, name) for name in _AS_TEXT}, is_exact=True)

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        file, text = group.file, json.loads(group["text"][()])
        return cls(
            **{n: file[n][:] for n in ("times", "vertices", "cells", "candidate_positions")},
            sensors=read_sensor_fit(file),
            candidate_names=file["candidate_names"].asstr()[:].tolist(),
            places=_read_list(group["places"], Place),
            events=_read_list(group["events"], Event),
            faint=_read_list(group["faint"], Faint) if "faint" in group else [],
            rows=_read_list(group["rows"], Rows) if "rows" in group else [],
            maps=_read_list(group["maps"], DetectionMaps)[0],
            coverage=next(iter(_read_list(group["coverage"], Coverage)), None),
            **text | {"findings": [Finding(*each) for each in text["findings"]]},
        )


_AS_TEXT = ("findings", "notices", "remarks", "calibrated", "last_id", "search", "progress")


def _write_list(group: h5py.Group, items: list[Any]) -> None:
    """Each field's arrays end to end. Their lengths, and all other fields, are JSON."""
    rows = [dict(vars(each)) for each in items]
    for name in (each.name for each in fields(items[0])) if items else ():
        if isinstance(rows[0][name], np.ndarray):
            group[name] = np.concatenate([row[name] for row in rows])
            for row in rows:
                row[name] = len(row[name])
    group["rows"] = to_json(rows, is_exact=True)


def _read_list(group: h5py.Group, kind: type) -> list[Any]:
    rows = json.loads(group["rows"][()])
    for name in set(group) - {"rows"}:
        parts = np.split(group[name][:], np.cumsum([row[name] for row in rows])[:-1])
        for row, part in zip(rows, parts, strict=True):
            row[name] = part
    return [kind(**row) for row in rows]
