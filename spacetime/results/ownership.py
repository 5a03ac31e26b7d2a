"""Which files in a folder are our own, and may therefore be replaced or deleted."""

import base64
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from ..runtime.checks import some_of
from ..runtime.errors import InputError

MANIFEST = ".spacetime-files.json"
SAMPLED = 2**22  # bytes at each end of a file
# In a folder with no manifest, as earlier releases left it, files are known by how they begin.
BEGINNINGS = {
    "tracks.csv": rb"time,(track|leak),x,y,z",
    "emission.csv": rb"time,rate,amount\b",
    "sensor-fit.csv": rb"name,x,y,z,steps,background,measured,modelled,misfit\n",
    "leaks.csv": rb"leak,.*,z_low,z_high,rate_low,rate_high",
    "rates.csv": rb"time,leak,rate,rate_low,rate_high",
    "candidates.csv": rb"leak,candidate,probability\n",
    "sources.csv": rb"source,.*_low,",
    "instruments.csv": rb"instrument,start,end,",
    "inventory.csv": rb".*,amount_low,amount_high",
    "planned-sensors.csv": rb"name,x,y,z(,x2,y2,z2)?(,latitude2?,longitude2?)*\n",
    "estimates.csv": rb"start,end,x,y,rate_g_s\n",
    "map.png": rb"(?s)\x89PNG.{1,99}Matplotlib",
    "leaks.geojson": rb'\{"type": "FeatureCollection", "features": \[(\]|.*"kind": "leak")',
    "result.xdmf": rb'(?s).*<Grid Name="spacetime"',
    "wind.vtu": rb'(?s).*<VTKFile.*Name="velocity".*Name="diffusivity"',
    "report.html": rb'(?s)<!doctype html>\n<html lang="en">.*</title>\n<link rel="icon" href="da',
    "report.json": rb'(?s)\{\n  ".*\n  "peak_memory_mb": ',
}


def inputs_in(settings: Mapping[str, Any]) -> list[Path]:
    """The files that the case of a result names."""
    folder = Path(settings.get("case_path", "case")).parent
    return [folder / name for name in settings.get("inputs", ())]


def stored_inputs(result: Path) -> list[Path]:
    with suppress(OSError, KeyError, ValueError), h5py.File(result) as file:
        return inputs_in(json.loads(file.attrs["settings"]))
    return []  # whoever reads the result names its fault


class Ownership:
    """A file is ours if the folder's manifest has its checksum, and it is none of the `inputs`."""

    def __init__(self, folder: Path, inputs: Iterable[Path] = ()) -> None:
        self._folder, self._inputs = folder, [each for each in inputs if each.exists()]
        self._listed: dict[str, list[str]] | None = None
        with suppress(OSError, ValueError, AttributeError, TypeError):
            stored = json.loads((folder / MANIFEST).read_text())
            self._listed = {name: list(marks) for name, marks in stored.items()}

    @property
    def has_manifest(self) -> bool:
        return self._listed is not None

    def is_ours(self, name: str) -> bool:
        path = self._folder / name
        if not os.path.lexists(path) or self._is_input(path):
            return False
        with suppress(OSError):
            if _checksum(path) in (self._listed or {}).get(name, ()):
                return True
            return (self._listed is None or path.suffix == ".h5") and _looks_like_ours(path)
        return False

    def check(self, names: Iterable[str]) -> None:
        """Refuses to replace any of these that is not ours."""
        present = [name for name in names if os.path.lexists(self._folder / name)]
        self.check_not_inputs(present)
        if others := [str(self._folder / name) for name in present if not self.is_ours(name)]:
            raise InputError(
                f"the results would replace {some_of(others)}, which spacetime did not write, or "
                "which has been changed since. Move it, or choose another folder with --out."
            )

    def check_not_inputs(self, names: Iterable[str]) -> None:
        for path in (self._folder / name for name in names):
            if self._is_input(path):
                raise InputError(
                    f"{path} is an input of this run, and the results would replace it. Rename "
                    "it, or choose another place with --out."
                )

    def record(self, staged: Path, names: Iterable[str]) -> None:
        """Lists the staged files beside the present ones, so that a stop between them is safe."""
        present = os.listdir(self._folder) if self._listed is None else self._listed
        listed = {name: [_checksum(self._folder / name)] for name in present if self.is_ours(name)}
        for name in names:
            listed.setdefault(name, []).append(_checksum(staged / name))
        with (staged / MANIFEST).open("w") as file:
            json.dump(listed, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(staged / MANIFEST, self._folder / MANIFEST)

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(map(path.samefile, self._inputs))


def _checksum(path: Path) -> str:
    if path.is_symlink():
        return f"link to {os.readlink(path)}"
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(SAMPLED)
        file.seek(max(size - SAMPLED, len(start)))
        return f"{size} {zlib.crc32(file.read(), zlib.crc32(start)):08x}"


def _looks_like_ours(path: Path) -> bool:
    if path.is_symlink():
        return path.name == "linked-result.h5"
    if path.name in ("result.h5", "leaks.h5", "interrupted.h5"):
        with h5py.File(path) as file:
            return "spacetime" in str(file.attrs.get("versions"))
    page = path.with_name("report.html")
    if path.name in BEGINNINGS:
        with path.open("rb") as file:
            return bool(re.match(BEGINNINGS[path.name], file.read(SAMPLED).lstrip(b"\xef\xbb\xbf")))
    if path.suffix != ".png" or not _looks_like_ours(page):
        return False
    return b"base64," + base64.b64encode(path.read_bytes()) + b'"' in page.read_bytes()
