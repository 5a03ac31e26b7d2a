"""A row of titles over columns of text, and how to find that row."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..runtime.checks import closest, some_of
from ..runtime.errors import InputError, NoRows
from .table_format import TableFormat
from .titles import TITLES

TITLE_ROWS = 500
# A number, or the start of a date or of an angle.
VALUE = re.compile(
    r"[-+<\N{MINUS SIGN}]?\.?\d+($|[-/.,:°eE]\s?[-+]?\w| \w+ \d|T\d)|\w{3,9}\.? \d+,"
)
GAPS = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---"]
MOST_CELLS = 200 * 10**6

# How well a row serves as the titles: 0 not at all, and the first with the highest score wins.
Score = Callable[[list[str]], int]


@dataclass(frozen=True, eq=False)
class Cells:
    titles: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray  # each row's number in the file, from 1
    above: list[list[str]]  # the rows above the titles
    delimiter: str = ""
    # Rows that have too few cells, which would put values under the wrong titles, and how many.
    short: tuple[tuple[int, int], ...] = ()
    typed: np.ndarray | None = None  # (columns, rows): a workbook's numbers, NaN in other cells
    shapes: np.ndarray | None = None  # the geometry of each row of a vector file
    crs: str | None = None  # of those


def best_row(form: TableFormat, rows: list[list[str]], score: Score) -> tuple[int, int]:
    """Its score and its index. Rows that are mostly numbers need no look."""
    scores = [score(row) if _has_words(row) or is_data(form, row) else 0 for row in rows]
    return (max(scores), int(np.argmax(scores))) if scores else (0, 0)


def is_data(form: TableFormat, row: list[str]) -> bool:
    """Columns that are named by number need no titles, so the first row may be one of values."""
    numbers = [
        number
        for role, number in form.columns.items()
        if isinstance(number, int) and role in TITLES and role not in ("sensor", "unit")
    ]
    return any(VALUE.match(row[number - 1]) for number in numbers if 0 < number <= len(row))


def titles_of(form: TableFormat, row: list[str]) -> tuple[list[str], bool]:
    """With whether they are the row itself, and not the columns' numbers."""
    if is_data(form, row):
        return [f"column {number}" for number in range(1, len(row) + 1)], False
    return row, True


def only_fitting(
    form: TableFormat, kind: str, names: list[str], fits: Callable[[str], object]
) -> str:
    """The sheet or the layer that is set, or else the one that fits. With none, the first."""
    if (name := getattr(form, kind)) is not None:
        if name not in names:
            raise InputError(f"{form.file} has no {kind} '{name}', only {some_of(names)}")
        return name
    if len(fitting := list(filter(fits, names)) if len(names) > 1 else []) > 1:
        raise InputError(f"{form.file}: the {kind}s {some_of(fitting)} all fit; set `{kind}`")
    return (fitting or names)[0]


def _has_words(row: list[str]) -> bool:
    return any(cell[:1].isalpha() or cell[:1] == "#" for cell in row)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells."""
    counts = Counter(len(row) for row in rows if any(row))
    return max(counts, key=lambda count: (counts[count], count), default=0)


def no_titles(form: TableFormat, wanted: str, rows: list[list[str]]) -> InputError:
    width = usual_width(rows)
    for number, row in enumerate(rows, start=1):
        if len(row) >= width and any(row):
            found = f"row {number} has {some_of(map(repr, row), 8)}"
            hints = [
                f"There is no column '{title}' for `columns`; did you mean '{close}'?"
                for title in map(str, form.columns.values())
                if title not in row and (close := closest(title, row))
            ]
            cure = hints[0] if hints else "If its columns have other titles, set `columns`."
            return InputError(f"{form.file} needs a row of titles with {wanted}; {found}. {cure}")
    return NoRows(f"{form.file} is empty")


def check_size(form: TableFormat, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{form.file} has more than {MOST_CELLS:,} cells, which is the limit")
