"""An open site that is stated in Python, from arrays."""

from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..problem.dates import Calendar
from ..problem.leaks import named_candidates
from ..problem.readings import Readings
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..runtime.errors import InputError, on_first_rank
from ..tables.summaries import recording
from .file import Case, Sensed, read_outline, read_rest
from .gas import Air
from .sections import Section
from .timeline import Timeline

# What the arrays stand for, and so what `settings` cannot have.
STATED_BY_ARRAYS = {"sensors": None, "time": None, "outdoors": "wind", "leaks": "candidates"}


@dataclass(frozen=True, eq=False)
class OpenSite:
    """A site outdoors for `locate_site`, from arrays in place of a case file's tables.

    Lengths are in metres, with x east, y north and z above the ground. Times are in seconds.

    Parameters
    ----------
    readings : Readings
        In `unit`. Backgrounds are estimated unless one above zero is given, and the noise unless
        it is given. Their `factor` must stay 1.
    wind : Series
        Of (u, v) or (u, v, 0) in m/s, the way the air travels. `Series.from_compass` makes one
        from speeds and directions. It must cover the readings' times.
    unit : str
        "ppm", "ppb", "mg/m3" or "ug/m3", or for beams "ppm-m".
    gas : str, optional
        Such as "methane". Readings in ppm or ppb need it, or a `molar_mass` in `settings`.
    candidates : mapping, optional
        Equipment by name: (x, y, z), perhaps followed by a radius.
    origin : datetime, optional
        The date of time 0. With it, tables and pages show dates.
    settings : mapping, optional
        Further sections of a case file, such as ``{"outdoors": {"wind_height": 10}}``.

    Raises
    ------
    InputError
        If an argument cannot be used, here or in `locate_site`.
    """

    readings: Readings
    wind: Series
    _: KW_ONLY
    unit: str
    gas: str | None = None
    candidates: Mapping[str, ArrayLike] = field(default_factory=dict)
    origin: datetime | None = None
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.readings, Readings) or self.readings.positions.shape[1] != 3:
            raise InputError("an open site needs Readings whose sensors have x, y and z")
        if len(np.unique(self.readings.records.times)) < 2:
            raise InputError("an open site needs readings at two or more times")
        if (self.readings.factor != 1).any():
            raise InputError("an open site converts its readings by `unit`, so give no `factor`")
        if not isinstance(self.wind, Series) or self.wind.values.shape[1:] not in ((2,), (3,)):
            raise InputError("the wind must be a Series of (u, v) in m/s")
        if not isinstance(self.origin, datetime | None):
            raise InputError(f"origin must be a datetime, not {self.origin!r}")
        for name, key in STATED_BY_ARRAYS.items():
            if name in self.settings and (key is None or key in self.settings[name]):
                raise InputError(f"{key or name} is given by the arguments, and not by `settings`")

    def read(self, comm: MPI.Comm) -> Case:
        return on_first_rank(comm, self._case)

    def _case(self) -> Case:
        sections = {name: dict(entries) for name, entries in self.settings.items()}
        outdoors = sections.setdefault("outdoors", {})
        if self.gas is not None:
            outdoors["gas"] = self.gas
        if self.readings.background.any():
            sections["sensors"] = {"background": self.readings.background.tolist()}
        with recording() as recorded:
            text, case, domain, timeline = read_outline(sections, {}, is_live=False)
            read = read_rest(text, case, domain, timeline, self._sensed)
        return replace(read, assumed=recorded.assumed)

    def _sensed(self, case: Section, timeline: Timeline, air: Air | None) -> Sensed:
        assert air is not None
        readings, times = copy(self.readings), self.readings.records.times
        readings.factor = air.factors(readings.names, {}, self.unit, readings.lengths)
        if self.origin is not None:
            origin = self.origin.astimezone(UTC) if self.origin.tzinfo else self.origin
            timeline.calendar = Calendar(origin, "s")
        level_wind = np.pad(self.wind.values[:, :2], [(0, 0), (0, 1)])
        half = (readings.period or 0) / 2
        return Sensed(
            readings,
            TimeGrid(float(times.min() - half), float(times.max() + half), 1),
            [self.unit] * len(readings.names),
            {"wind": Series(self.wind.times, level_wind)},
            needs_readings=True,
            candidates=named_candidates(self.candidates),
        )
