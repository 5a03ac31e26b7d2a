"""Located leaks as plain data, and leaks.h5. docs/leaks.md describes the file."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.timing import costs
from .account import DRAWS, Account
from .file import SensorFit, opened_result, read_sensor_fit
from .records import new_file
from .wind import PrevailingWind

FORMAT = 1
LEAKS = "leaks.h5"
INTERVAL = (0.05, 0.95)
ESTIMATES = ("x", "y", "z", "rate")
BOUNDS = [f"{name}_{end}" for name in ESTIMATES for end in ("low", "high")]
AMOUNTS = ("amount", "amount_low", "amount_high")


def _numbers(*names: str) -> list[tuple[str, type]]:
    return [(name, float) for name in names]


_OWNER = [("source", int), ("equipment", object)]
LEAK_ROW = np.dtype(
    [
        ("leak", int),
        *_numbers("start", "end", *ESTIMATES, *BOUNDS),
        *_OWNER,
        *_numbers(*AMOUNTS),
        ("id", int),
        ("ongoing", bool),
        ("kind", object),
    ]
)
SOURCE_ROW = np.dtype([*_OWNER, *_numbers(*"xyz", *BOUNDS[:6], *AMOUNTS), ("off_site", bool)])
FINDING_ROW = np.dtype([("instrument", object), *_numbers("start", "end"), ("finding", object)])
INVENTORY_ROW = np.dtype(
    [
        *(("kind", object), ("name", object), ("events", int)),
        *_numbers(*AMOUNTS, "unseen", "watched", "limit", "flux"),
    ]
)
MEANS = (7, 90)  # days
UNWATCHED = 1 / 12  # a block is not watched if a smaller share of its hours is
SITE_RATE_ROW = np.dtype(
    _numbers("start", "end", "rate", "rate_low", "rate_high", "watched")
    + _numbers(*(f"mean_{days}d{end}" for days in MEANS for end in ("", "_low", "_high")))
)
LEAK, PERMITTED, PLANNED = "leak", "permitted", "planned"  # the kinds of event
# A file may lack these, the table's columns from `source` on, and the inventory's last two.
OPTIONAL = ("sources", "instruments", "inventory", "site_rate")
ARRAYS = (
    *("table", "tracks", "times", "draws", "vertices", "cells", "detection_limit"),
    *("candidate_positions", "probabilities"),
)


RATE_CHUNK = 512  # steps; the file stores only the chunks in which a leak is on


class Band(NamedTuple):
    """A leak's best, low and high rate, (3, steps), in the steps in which it may be on."""

    first_step: int
    rates: np.ndarray

    @property
    def steps(self) -> slice:
        return slice(self.first_step, self.first_step + self.rates.shape[1])


@dataclass(eq=False, repr=False)
class FoundLeaks:
    """Whole on every rank. Leak 1, which emits most, comes first in each array."""

    table: np.ndarray  # of LEAK_ROW
    tracks: np.ndarray
    times: np.ndarray
    bands: list[Band]
    draws: np.ndarray  # (leaks, draws, axes + 1) of the place and the rate from the posterior
    vertices: np.ndarray
    cells: np.ndarray
    detection_limit: np.ndarray  # for each vertex; NaN outside the region
    sensors: SensorFit
    candidate_names: list[str]
    candidate_positions: np.ndarray
    probabilities: np.ndarray  # (leaks, candidates + 1); the last is for none of them
    figures: dict[str, Any]  # of the report, as far as they are known
    comm: MPI.Comm
    sources: np.ndarray | None = None  # of SOURCE_ROW
    instruments: np.ndarray | None = None  # of FINDING_ROW
    inventory: np.ndarray | None = None  # of INVENTORY_ROW
    site_rate: np.ndarray | None = None  # of SITE_RATE_ROW
    account: Account | None = None
    wind: PrevailingWind | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @cached_property
    def rates(self) -> np.ndarray:
        """The best, the low and the high rate in each step, as (leaks, 3, steps)."""
        kind = self.bands[0].rates.dtype if self.bands else np.float32
        rates = np.zeros((len(self.bands), 3, len(self.times) - 1), kind)
        for own, band in zip(rates, self.bands, strict=True):
            own[:, band.steps] = band.rates
        return rates

    @property
    def axes(self) -> str:
        return "xyz"[: self.vertices.shape[1]]

    @property
    def report(self) -> dict[str, Any]:
        """The content of report.json, such as `status` and `amount`."""
        return self.figures if "seconds" in self.figures else self.figures | self.costs()

    def costs(self, output: float = 0.0) -> dict[str, Any]:
        """The report's memory and seconds, if writing took this long."""
        return costs({**self.seconds, "output": output}, self.comm)

    def write(self, path: Path, records: Mapping[str, Mapping[str, Any]]) -> None:
        # HDF5 reads text back as it writes, and would crash on a full disk.
        with new_file(image := io.BytesIO(), FORMAT, records, self.sensors) as file:
            file.attrs["kind"] = "leaks"
            file.create_dataset(
                "candidate_names", data=self.candidate_names, dtype=h5py.string_dtype()
            )
            for name in (*ARRAYS, *OPTIONAL):
                if (values := getattr(self, name)) is not None:
                    file[name] = _with_text_as(values, h5py.string_dtype())
            _write_bands(file, self.bands, len(self.times) - 1)
            for name, part in (("wind", self.wind), ("account", self.account)):
                if part is not None:
                    part.write(file.create_group(name))
        path.write_bytes(image.getbuffer())

    @classmethod
    def read(cls, path: Path, comm: MPI.Comm) -> Self:
        try:
            with opened_result(path, FORMAT) as file:
                report = json.loads(file.attrs["report"])
                account = Account.read(file["account"]) if "account" in file else None
                return cls(
                    **{name: _read(file[name]) for name in (*ARRAYS, *(set(OPTIONAL) & set(file)))},
                    bands=_read_bands(file),
                    account=account,
                    sensors=account.sensors if account else read_sensor_fit(file),
                    candidate_names=file["candidate_names"].asstr()[:].tolist(),
                    wind=PrevailingWind.read(file["wind"]) if "wind" in file else None,
                    figures=report,
                    comm=comm,
                    settings=json.loads(file.attrs["settings"]),
                    seconds={k: v for k, v in report["seconds"].items() if k != "total"},
                )
        except (OSError, KeyError) as error:
            raise InputError(f"{path} is not a whole spacetime result: {error}") from None


def estimates(draws: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """For each row of draws, the median and the bounds."""
    ordered = np.sort(np.reshape(draws, (-1, DRAWS)), axis=1)
    after = np.round(DRAWS * np.array([0.5, *INTERVAL])).astype(int)
    return (ordered[:, after - 1].astype(float) + ordered[:, after]) / 2


def _write_bands(file: h5py.File, bands: list[Band], steps: int) -> None:
    chunks = (1, 3, min(RATE_CHUNK, steps)) if bands else None
    kind = bands[0].rates.dtype if bands else np.float32
    rates = file.create_dataset("rates", (len(bands), 3, steps), kind, chunks=chunks)
    for number, band in enumerate(bands):
        rates[number, :, band.steps] = band.rates
    file["rate_steps"] = np.reshape([(b.steps.start, b.steps.stop) for b in bands], (-1, 2))


def _read_bands(file: h5py.File) -> list[Band]:
    rates = file["rates"]
    ends = file["rate_steps"][:].tolist() if "rate_steps" in file else [(0, None)] * len(rates)
    return [Band(first, rates[k, :, first:stop]) for k, (first, stop) in enumerate(ends)]


def _with_text_as(values: np.ndarray, text: Any) -> np.ndarray:
    if not values.dtype.hasobject:
        return values
    kinds = [(name, values.dtype[name]) for name in values.dtype.names or ()]
    return np.array(values.tolist(), [(n, text if kind.hasobject else kind) for n, kind in kinds])


def _read(dataset: h5py.Dataset) -> np.ndarray:
    values = _with_text_as(dataset[:], object)
    for name in values.dtype.names or ():
        if values.dtype[name].hasobject:
            values[name] = [each.decode() for each in values[name]]
    return values


def holds_leaks(path: Path) -> bool:
    try:
        with opened_result(path, None) as file:
            return file.attrs.get("kind") == "leaks"
    except OSError:
        return False
