"""The tables of a TOML file, with errors that name the file, the table and the key."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..runtime.checks import closest
from ..runtime.errors import InputError


class Section:
    def __init__(self, path: Path, name: str, entries: Any, keys: list[str]) -> None:
        self._path, self._name, self.entries = path, name, entries
        if not isinstance(entries, dict):
            raise self.error(f"expected a table with the keys {', '.join(keys)}, not {entries!r}")
        for key in entries:
            if key not in keys:
                close = closest(key, keys)
                hint = f"did you mean '{close}'?" if close else f"it takes {', '.join(keys)}"
                raise self.error(f"unknown key '{key}'; {hint}")

    def __getitem__(self, key: str) -> Any:
        if key not in self.entries:
            raise self.error(f"'{key}' is missing")
        return self.entries[key]

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def get(self, key: str, default: Any) -> Any:
        return self.entries.get(key, default)

    def section(self, key: str, keys: list[str], entries: Any = None) -> "Section":
        """The table at `key`, or these entries of a list there."""
        name = f"{self._name}.{key}" if self._name else key
        return Section(self._path, name, self.get(key, {}) if entries is None else entries, keys)

    def with_entries(self, **entries: Any) -> "Section":
        merged = self.entries | entries
        return Section(self._path, self._name, merged, list(merged))

    @property
    def folder(self) -> Path:
        return self._path.parent

    def path(self, key: str) -> Path:
        if not isinstance(self[key], str):
            raise self.error(f"'{key}' must be a file's name in quotes, not {self[key]!r}")
        return self.folder / self[key]

    def files(self, but: str | None = None) -> list[str]:
        """All text in it that names a file or a pattern of files, except under the key `but`."""

        def texts(value: Any) -> list[str]:
            if isinstance(value, dict):
                value = [each for key, each in value.items() if key != but]
            if isinstance(value, list):
                return [text for each in value for text in texts(each)]
            return [value] if isinstance(value, str) else []

        def named(text: str) -> list[str]:
            if os.path.isfile(self.folder / text) or not re.search(r"[*?[].*\.[a-z*]", text, re.I):
                return [text]
            return sorted(glob.glob(text, root_dir=self.folder, recursive=True))

        names = (name for text in texts(self.entries) for name in named(text))
        return [name for name in names if os.path.isfile(self.folder / name)]

    def error(self, message: str) -> InputError:
        place = f"{self._path}, [{self._name}]" if self._name else str(self._path)
        return InputError(message if message.startswith(place) else f"{place}: {message}")

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Puts this table's name before the errors of checks that know nothing of files."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None
