"""The settings with which a case file says how a table is written."""

import glob
from dataclasses import fields, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from ..runtime.checks import check_choice
from ..runtime.errors import InputError
from ..tables.table_format import TableFormat
from ..tables.units import factor
from .plan import quantity
from .sections import Section

CHOICES = {
    "decimal": [".", ","],
    "date_order": ["dmy", "mdy", "ymd"],
    "below_limit": ["half", "zero", "limit", "missing"],
    "repeated": ["mean", "first", "last"],
}


FORMAT_KEYS = list(takewhile("inherited".__ne__, (each.name for each in fields(TableFormat))))[1:]
OWN_KEYS = {"buildings": ["default_height"]}
GROWING = ("readings", "wind")
LIST_TYPES: dict[str, Any] = {
    "missing": str | int | float,
    "ignore": str,
    "skip_rows": int,
    "not_missing": int | float,
}
EXAMPLES = {
    "columns": '{ time = "Zeit", S1 = "CH4 north", x = 3 }',
    "units": '{ time = "d", speed = "km/h" }',
    "where": '{ parameter = "methane" }',
}
ENTRY_TYPES: dict[str, Any] = {"columns": str | int, "units": str, "where": str | int | float}


def table_formats(parent: Section, key: str) -> list[TableFormat]:
    """A file, a pattern of files, or a list of them. The settings in `parent` hold for those
    without their own."""
    entries = parent[key] if isinstance(parent[key], list) else [parent[key]]
    if not entries:
        raise parent.error(f"'{key}' lists no file")
    shared, keys = _settings(parent), ["file", *FORMAT_KEYS, *OWN_KEYS.get(key, ())]
    forms = [
        table_format(parent.section(key, keys, entry), shared)
        if isinstance(entry, dict)
        else table_format(parent.section(key, ["file"], {"file": entry}), shared)
        for entry in entries
    ]
    matched = (each for form in forms for each in _matching(form, parent.folder))
    return [replace(f, grows=key in GROWING, is_of_watch=key in (*GROWING, "log")) for f in matched]


def _matching(form: TableFormat, folder: Path) -> list[TableFormat]:
    """The folder's own name is no pattern."""
    own = str(form.file.relative_to(folder) if form.file.is_relative_to(folder) else form.file)
    if not glob.has_magic(own) or form.file.exists():
        return [form]
    files = sorted(folder / name for name in glob.glob(own, root_dir=folder, recursive=True))
    if not files:
        return [form]
    newest = max(reversed(files), key=lambda file: file.stat().st_mtime_ns)
    return [
        replace(form, file=file, pattern=Path(own).name, is_newest=file in (newest, files[-1]))
        for file in files
    ]


def table_format(section: Section, shared: dict[str, Any] | None = None) -> TableFormat:
    own, shared = _settings(section), shared or {}
    if "default_height" in section:
        own["default_height"] = quantity(
            section, "default_height", lambda u: factor(u, "m"), "20 ft"
        )
    inherited = frozenset(shared.keys() - own.keys())
    return TableFormat(section.path("file"), **(shared | own), inherited=inherited)


def _settings(section: Section) -> dict[str, Any]:
    settings = {key: section[key] for key in FORMAT_KEYS if key in section}
    with section.naming_errors():
        for key, value in settings.items():
            if key in CHOICES:
                check_choice(key, value, CHOICES[key])
            elif key in LIST_TYPES:
                settings[key] = value = value if isinstance(value, list) else [value]
                if not all(isinstance(each, LIST_TYPES[key]) for each in value):
                    raise InputError(f"{key} cannot hold {value!r}")
            elif key in EXAMPLES:
                settings[key] = _entries(key, value)
            elif key == "crs" and type(value) is int:
                settings[key] = f"EPSG:{value}"
            elif key != "origin" and not isinstance(value, str):
                raise InputError(f"{key} must be in quotes, not {value!r}")
    return settings


def _entries(key: str, value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        takes_lists = key == "where"
        lists = {k: v if takes_lists and isinstance(v, list) else [v] for k, v in value.items()}
        if all(isinstance(each, ENTRY_TYPES[key]) for listed in lists.values() for each in listed):
            return lists if takes_lists else value
    raise InputError(f"{key} must be like {EXAMPLES[key]}")
