"""What a case says, as plain data."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from ..problem.dates import Calendar
from ..problem.readings import Readings
from ..problem.regularisation import Regularisation
from ..problem.time_grid import TimeGrid
from ..tables.summaries import Summary
from .alerts import CaseAlerts
from .domain import BoxDomain, Domain
from .formulas import Formula
from .leaks import CaseLeaks
from .outdoors import Outdoors
from .plan import CasePlan
from .timeline import Timeline
from .transport import CaseTransport
from .values import Scalar


@dataclass(frozen=True, eq=False)
class CaseContents:
    """A case, checked as far as can be without building its mesh."""

    text: str
    domain: Domain
    transport: CaseTransport
    time: TimeGrid
    calendar: Calendar | None
    readings: Readings
    regularisation: Regularisation
    region: Formula | None
    leaks: CaseLeaks
    simulated_source: Scalar | None
    outdoors: Outdoors | None
    timeline: Timeline
    units: list[str]  # of each sensor's readings, or none
    plan: CasePlan
    alerts: CaseAlerts
    files: Sequence[str]  # that it names, from its folder
    tables: Sequence[Summary] = ()
    assumed: Sequence[str] = ()  # what a result must tell of
    path: Path | None = None

    @property
    def is_box(self) -> bool:
        """Whether its mesh is a whole box, with nothing carved out."""
        has_buildings = self.outdoors is not None and self.outdoors.buildings is not None
        return (
            isinstance(self.domain, BoxDomain)
            and not has_buildings
            and not self.transport.cfd_fields
        )

    @property
    def inputs(self) -> list[Path]:
        return [(self.path.parent if self.path else Path()) / name for name in self.files]

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of the case file and of each input, by name."""
        named = dict(zip(self.files, self.inputs, strict=True))
        named = ({self.path.name: self.path} if self.path else {}) | named
        found = {}
        for name, path in named.items():
            with suppress(FileNotFoundError), path.open("rb") as file:  # it may just be archived
                found[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return found

    @property
    def settings(self) -> dict[str, Any]:
        """For the record of a run."""
        site, readings = self.outdoors, self.readings
        settings = {
            "case_file": self.text,
            "case_path": self.path and str(self.path.absolute()),
            "inputs": list(self.files),
            "assumed": list(self.assumed) or None,
            "calendar": self.calendar and self.calendar.record(),
            "beam_ends": readings.ends.tolist() if readings.lengths.any() else None,
            "rate_unit": site and "g/s",
            "reading_units": site and [self.units, readings.factor.tolist()],
            "watched_rate": self.leaks.watched_rate or self.plan.rate,
            "areas": {n: c.outline.area for n, c in self.leaks.candidates.items() if c.outline}
            or None,
            "version": __version__,
            "gas": site and site.air.gas,
            "permits": {n: c.permitted for n, c in self.leaks.candidates.items() if c.permitted}
            or None,
            "log": [list(each) for each in self.leaks.log] or None,
            "silence": self.alerts.silence,
            "zone": self.timeline.stored_zone,
            "centre": site and site.centre,
            "buildings": site and site.buildings and site.buildings.record(),
        }
        return {key: value for key, value in settings.items() if value is not None}
