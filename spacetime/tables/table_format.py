"""What a user may say of how a table is written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class TableFormat:
    """None leaves it to the file, which is refused if it is ambiguous."""

    file: Path
    sheet: str | None = None
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: list[str | float] | None = None
    below_limit: str | None = None
    repeated: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    zone: str | None = None
    origin: Any = None
    crs: str | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    where: dict[str, list[str | float]] = field(default_factory=dict)
    not_missing: list[float] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    skip_rows: list[int] = field(default_factory=list)
    inherited: frozenset[str] = frozenset()  # the settings that were made for several tables
    default_height: float | None = None  # of buildings, in metres
    corners: bool = False  # whether it has areas, of which each corner is a row
    is_for_times: bool = False  # so that any point of a grid will do
    near: tuple[float, float] | None = None  # the longitude and latitude to take from a grid
    split_by: str | None = None  # a column of `where` whose other rows are read by another format
    pattern: str | None = None  # that the file is one of
    grows: bool = False  # whether it is of a kind to which a logger adds rows
    is_of_watch: bool = False  # whether a watch goes on without its bad rows
    is_newest: bool = True  # of its pattern

    def sets(self, key: str) -> bool:
        """Whether this setting stands beside the file itself."""
        return getattr(self, key) is not None and key not in self.inherited
