"""The search's best explanation, kept so that a run which was stopped need not find it again."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ... import __version__
from ...runtime.errors import on_first_rank
from ...runtime.files import to_json, written
from ..priors.protocol import ErrorSizes
from .explanation import Explanation
from .site import Site
from .sources import Release, Source

FOLDER = ".progress"


class Checkpoints:
    """Found by a digest of all that went into them. With no folder, none is kept."""

    def __init__(self, out: Path | None, site: Site, case: str) -> None:
        self._comm, self._path = site.comm, None
        if out is None:
            return
        digest, record = (
            hashlib.sha256(f"{__version__}{case}{site.candidates}".encode()),
            site.record,
        )
        probe = Source(site.dispersion.region.places[:1], (Release.steady(1.0, 0, record.steps),))
        spans = range(len(site.dispersion.spans))
        for each in (record.levels, record.excess, record.exists, record.noise):
            digest.update(each.tobytes())
        for number in spans:
            digest.update(site.respond(probe, number, site.no_sources()).plume_edge.tobytes())
        self._path = out / FOLDER / f"{digest.hexdigest()[:16]}.json"

    def latest(self) -> tuple[Explanation, bool] | None:
        """With whether the search had finished."""

        def read() -> tuple[Explanation, bool] | None:
            with suppress(OSError, ValueError, KeyError, TypeError):
                if self._path is not None:
                    stored = json.loads(self._path.read_text())
                    return from_stored(stored["explanation"]), stored["is_final"]
            return None

        return on_first_rank(self._comm, read)

    def keep(self, now: Explanation, is_final: bool = False) -> None:
        if self._path is not None and self._comm.rank == 0:
            with suppress(OSError):  # a full disk shows when the result is written
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with written(self._path) as file:
                    stored = {"explanation": now, "is_final": is_final}
                    file.write(to_json(stored, is_exact=True).encode())


def forget(out: Path, comm: MPI.Comm) -> None:
    if comm.rank == 0:
        with suppress(OSError):  # the folder may be absent, or hold files of the user's
            for path in (out / FOLDER).glob("[0-9a-f]" * 16 + ".json"):
                path.unlink()
            (out / FOLDER).rmdir()


def as_stored(now: Explanation) -> dict[str, Any]:
    return json.loads(to_json(now, is_exact=True))


def from_stored(stored: dict[str, Any]) -> Explanation:
    def source(own: dict[str, Any]) -> Source:
        releases = tuple(
            Release(np.array(each["edges"]), np.array(each["log_rate"]), tuple(each["period"]))
            for each in own["releases"]
        )
        path = np.array(own["path"])
        return Source(path, releases, tuple(own["period"]), own["size"], own["candidate"])

    air, span_air = np.array(stored["air"]), np.array(stored["span_air"])
    return Explanation(
        tuple(map(source, stored["sources"])), air, span_air, ErrorSizes(*stored["sizes"])
    )
