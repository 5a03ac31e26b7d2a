"""The dates that a problem's times stand for."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

# A year is the Julian one of 365.25 days, as in Pint.
SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "yr": 31_557_600}
OTHER_SPELLINGS = dict.fromkeys(["a", "y", "year", "years"], "yr")


@dataclass(frozen=True)
class Calendar:
    """Time 0 is `origin`, and times count in `unit`. People read them in `zone`: a name, or an
    offset in seconds."""

    origin: datetime
    unit: str
    zone: str | float | None = None

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Calendar | None":
        """The one that `record` put among a result's settings, if any."""
        stored = settings.get("calendar")
        if not stored:
            return None
        return cls(datetime.fromisoformat(stored["origin"]), stored["unit"], settings.get("zone"))

    def record(self) -> dict[str, str]:
        return {"origin": self.origin.isoformat(), "unit": self.unit}

    def time(self, date: str) -> float:
        """For a date in ISO 8601. One with no zone is taken in that in which people read them."""
        moment = datetime.fromisoformat(date)
        moment = moment.replace(
            tzinfo=moment.tzinfo or self.local(0).tzinfo if self.origin.tzinfo else None
        )
        return (moment - self.origin).total_seconds() / SECONDS[self.unit]

    def date(self, time: float) -> str:
        return (self.origin + timedelta(seconds=time * SECONDS[self.unit])).isoformat()

    def axis_label(self) -> str:
        return f"time ({self.unit} after {self.date(0)})"

    def local(self, time: float) -> datetime:
        moment = self.origin + timedelta(seconds=time * SECONDS[self.unit])
        if self.zone is None or moment.tzinfo is None:
            return moment
        is_named = isinstance(self.zone, str)
        zone = ZoneInfo(str(self.zone)) if is_named else timezone(timedelta(0, float(self.zone)))
        return moment.astimezone(zone)

    def dates(self, times: np.ndarray) -> np.ndarray:
        """`date` for many times."""
        moments = np.datetime64(self.origin.replace(tzinfo=None), "us")
        moments = moments + np.round(1e6 * SECONDS[self.unit] * times).astype("timedelta64[us]")
        if (moments != moments.astype("datetime64[s]")).any():
            return np.array(list(map(self.date, times.tolist())), str)
        zone = self.origin.replace(microsecond=0).isoformat()[len("2000-01-01T00:00:00") :]
        return np.char.add(moments.astype("datetime64[s]").astype("S19"), zone.encode())


def days_between(
    calendar: Calendar | None, start: float, end: float
) -> tuple[list[str], np.ndarray]:
    """Their names, and the times that bound them. Without dates, times are seconds, and the days
    count from 1. A first or a last one of less than a minute goes with its neighbour."""
    own = calendar or Calendar(datetime(2000, 1, 1), "s")
    margin = min(60 / SECONDS[own.unit], (end - start) / 3)
    first, last = own.local(start + margin), own.local(end - margin)
    days = [first.date() + timedelta(days=k) for k in range((last.date() - first.date()).days + 1)]
    midnights = (
        datetime.combine(day, datetime.min.time(), first.tzinfo).isoformat() for day in days[1:]
    )
    names = [
        day.isoformat() if calendar else str((day - own.origin.date()).days + 1) for day in days
    ]
    return names, np.array([start, *map(own.time, midnights), end])


def moment_text(calendar: Calendar | None, time: float, step: float) -> str:
    """As precisely as steps of this length warrant."""
    if calendar is None:
        return f"{time:.{max(1 - math.floor(math.log10(step)), 0)}f}"
    date, is_long = calendar.local(time), step * SECONDS[calendar.unit] >= 60
    return date.isoformat(" ", "minutes" if is_long else "seconds").replace("+00:00", "Z")
