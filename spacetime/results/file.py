"""Reading result.h5 on one rank, a level at a time."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from ..problem.lattice import lattice_shape
from ..runtime.errors import InputError
from .places import Places

FORMAT = 1
RESULT = "result.h5"
INTERRUPTED = "interrupted.h5"
FIELDS = ("concentration", "adjoint", "source")


@dataclass(frozen=True, eq=False)
class SensorFit:
    """`measured` and `modelled` are concentrations, (sensors, steps), NaN in a gap."""

    names: list[str]
    positions: np.ndarray
    background: np.ndarray
    measured: np.ndarray
    modelled: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.measured), axis=1)

    @property
    def last_level(self) -> int:
        """The end of the last step in which any sensor has a reading."""
        return int(np.flatnonzero(~np.isnan(self.measured).all(axis=0)).max(initial=-1)) + 1

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over each sensor's steps with readings."""
        return np.nansum(values, axis=1) / np.where(self.counts, self.counts, np.nan)

    @property
    def misfits(self) -> np.ndarray:
        return np.sqrt(self.mean((self.modelled - self.measured) ** 2))


def opened_result(path: Path, newest_format: int | None) -> h5py.File:
    if not path.exists():
        raise InputError(f"there is no result at {path}")
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 insists on the locking with which this process may have the file open already.
        file = h5py.File(path, "r")
    if newest_format is not None and (found := file.attrs["format"]) != newest_format:
        file.close()
        raise InputError(f"{path} has format {found}, which needs a newer spacetime")
    return file


def read_sensor_fit(file: h5py.File) -> SensorFit:
    arrays = {name: each[:] for name, each in file["sensors"].items() if name != "names"}
    return SensorFit(file["sensors/names"].asstr()[:].tolist(), **arrays)


class ResultFile:
    """`path` is the file, or the folder that holds it. Use it in a `with` block."""

    def __init__(self, path: Path) -> None:
        self.path = path = path / RESULT if path.is_dir() else path
        try:
            self._file = file = opened_result(path, FORMAT)
            self.vertices, self.cells, self.times = (
                file[name][:] for name in ("vertices", "cells", "times")
            )
            self.settings: dict[str, Any] = json.loads(file.attrs["settings"])
            self.report: dict[str, Any] = json.loads(file.attrs["report"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.sensitivity: np.ndarray = file["sensitivity"][:]
            self.sensors = read_sensor_fit(file)
            self._fields = {name: file[name] for name in FIELDS}
        except (OSError, KeyError) as error:
            raise InputError(f"{path} is not a whole spacetime result: {error}") from None
        self.true_paths, self.rate_bounds = map(self.optional, ("true_paths", "rate_bounds"))
        self.determined = self.optional("determined")
        self.places = Places.read(self.optional)
        self._fields |= {name: file[name] for name in ("true_source", "flux") if name in file}
        self._ranges: dict[str, tuple[float, float]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    @cached_property
    def box_shape(self) -> tuple[int, ...] | None:
        return lattice_shape(self.vertices, self.cells)

    @property
    def is_steady(self) -> bool:
        return len(self.times) == 1

    @property
    def axes(self) -> str:
        return "xyz"[: self.vertices.shape[1]]

    def optional(self, name: str) -> np.ndarray | None:
        """An array that not every file has."""
        return self._file[name][()] if name in self._file else None

    def has(self, field: str) -> bool:
        return field in self._fields

    def columns(self, field: str, vertices: slice) -> np.ndarray:
        """(these vertices, levels)"""
        return self._fields[field][:, vertices].T

    def finite_level(self, field: str, level: int) -> np.ndarray:
        """With zeros for what a solve that diverged may have left."""
        values = self._fields[field][level]
        return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)

    def range_of(self, field: str) -> tuple[float, float]:
        if field not in self._ranges:
            levels = (self.finite_level(field, n) for n in range(len(self.times)))
            lows, highs = zip(*((values.min(), values.max()) for values in levels), strict=True)
            self._ranges[field] = min(lows), max(highs)
        return self._ranges[field]
