"""The settings with which a case file says how a table is written."""

from dataclasses import fields
from typing import Any

from ..runtime.checks import check_choice
from ..runtime.errors import InputError
from ..tables.table_format import TableFormat
from .sections import Section

CHOICES = {
    "decimal": [".", ","],
    "date_order": ["dmy", "mdy", "ymd"],
    "below_limit": ["half", "zero", "limit", "missing"],
    "repeated": ["mean", "first", "last"],
}


FORMAT_KEYS = [each.name for each in fields(TableFormat)][1:]
LIST_TYPES: dict[str, Any] = {"missing": str | int | float, "ignore": str, "skip_rows": int}


def table_formats(parent: Section, key: str) -> list[TableFormat]:
    """One file or a list of files. The settings in `parent` hold for those without their own."""
    entries = parent[key] if isinstance(parent[key], list) else [parent[key]]
    if not entries:
        raise parent.error(f"'{key}' lists no file")
    shared = _settings(parent)
    return [
        table_format(parent.section(key, ["file", *FORMAT_KEYS], entry), shared)
        if isinstance(entry, dict)
        else table_format(parent.section(key, ["file"], {"file": entry}), shared)
        for entry in entries
    ]


def table_format(section: Section, shared: dict[str, Any] | None = None) -> TableFormat:
    return TableFormat(section.path("file"), **((shared or {}) | _settings(section)))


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
            elif key == "columns":
                if not isinstance(value, dict) or not all(
                    isinstance(v, str) for v in value.values()
                ):
                    raise InputError('columns must be like { time = "Zeit", S1 = "CH4 north" }')
            elif key != "origin" and not isinstance(value, str):
                raise InputError(f"{key} must be in quotes, not {value!r}")
    return settings
