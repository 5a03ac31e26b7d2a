"""Which files in a folder are our own, and may therefore be replaced or deleted."""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from ..runtime.files import to_json, written

MANIFEST = ".spacetime-files.json"
SAMPLED = 2**22  # bytes at each end of a file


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
            return _checksum(path) in (self._listed or {}).get(name, ())
        return False

    def edited(self, names: Iterable[str]) -> list[str]:
        """Those of these that we wrote, and that have been changed since."""
        listed = (name for name in names if name in (self._listed or {}))
        there = (name for name in listed if (self._folder / name).is_file())
        return [n for n in there if not (self.is_ours(n) or self._is_input(self._folder / n))]

    @property
    def is_whole(self) -> bool:
        """Whether all that was last written is there."""
        return bool(self._listed) and all(map(self.is_ours, self._listed or ()))

    def check(self, names: Iterable[str]) -> None:
        """Refuses to replace any of these that is not ours."""
        present = [name for name in names if os.path.lexists(self._folder / name)]
        self.check_not_inputs(present)
        if others := [str(self._folder / name) for name in present if not self.is_ours(name)]:
            cause = "which spacetime did not write, or which has been changed since"
            if not self.has_manifest:
                cause = f"and the folder has no {MANIFEST} to show that spacetime wrote it"
            raise InputError(
                f"the results would replace {some_of(others, 20)}, {cause}. Move or delete it, "
                "or choose another folder with --out."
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
        present = self._listed or ()
        listed = {name: [_checksum(self._folder / name)] for name in present if self.is_ours(name)}
        for name in names:
            listed.setdefault(name, []).append(_checksum(staged / name))
        with written(self._folder / MANIFEST, within=staged) as file:
            file.write(to_json(listed).encode())

    def overwrite(self, name: str, text: str) -> None:
        """Within the room that the file and the manifest have already."""
        path, listed = self._folder / name, dict(self._listed or {})
        with path.open("r+") as file:
            file.write(text.ljust(path.stat().st_size))
        listed[name] = [_checksum(path)]
        with (self._folder / MANIFEST).open("r+") as file:
            file.write(to_json(listed).ljust(os.fstat(file.fileno()).st_size))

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
