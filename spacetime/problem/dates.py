"""The dates that a problem's times stand for."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Calendar:
    """Time 0 is `origin`, and times count in `unit`."""

    origin: datetime
    unit: str

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Calendar | None":
        """The one that `record` put among a result's settings, if any."""
        stored = settings.get("calendar")
        return cls(datetime.fromisoformat(stored["origin"]), stored["unit"]) if stored else None

    def record(self) -> dict[str, str]:
        return {"origin": self.origin.isoformat(), "unit": self.unit}

    def time(self, date: str) -> float:
        """For a date in ISO 8601. One with no zone is taken in the origin's."""
        moment = datetime.fromisoformat(date)
        moment = moment.replace(
            tzinfo=moment.tzinfo or self.origin.tzinfo if self.origin.tzinfo else None
        )
        return (moment - self.origin).total_seconds() / SECONDS[self.unit]

    def date(self, time: float) -> str:
        return (self.origin + timedelta(seconds=time * SECONDS[self.unit])).isoformat()


def moment_text(calendar: Calendar | None, time: float, step: float) -> str:
    """As precisely as steps of this length warrant."""
    if calendar is None:
        return f"{time:.{max(1 - math.floor(math.log10(step)), 0)}f}"
    date, is_long = datetime.fromisoformat(calendar.date(time)), step * SECONDS[calendar.unit] >= 60
    return date.isoformat(" ", "minutes" if is_long else "seconds").replace("+00:00", "Z")
