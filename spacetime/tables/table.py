"""A table whose columns are found by what they hold, with errors that name the cell."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from .cells import Cells, Score
from .delimited import delimited_cells
from .table_format import TableFormat
from .text import read_bytes
from .titles import TITLES, folded, role_of, unit_in, without_unit
from .workbooks import OLD_WORKBOOK, WORKBOOK, workbook_cells

BEGINS_AS_NUMBER = r"^[<>]?\s*[-+\x{2212}]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?$"


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def named_places(form: TableFormat, titles: Sequence[str]) -> dict[str, list[int]]:
    """The columns that the setting `columns` names, by sensor or by role."""
    spellings = (
        [(folded(title), folded(without_unit(title))) for title in titles] if form.columns else []
    )
    return {
        key: [place for place, each in enumerate(spellings) if folded(title) in each]
        for key, title in form.columns.items()
    }


def roles_in(form: TableFormat, titles: Sequence[str]) -> dict[str, list[int]]:
    """The columns that may hold each thing."""
    named = {
        role: places
        for role, places in named_places(form, titles).items()
        if role in TITLES and places
    }
    ignored, roles = set(map(folded, form.ignore)), dict[str, list[int]]()
    for place, title in enumerate(titles):
        is_taken = any(place in places for places in named.values())
        if not is_taken and (role := role_of(title)) and folded(title) not in ignored:
            roles.setdefault(role, []).append(place)
    return roles | named


def read_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    if (start := read_bytes(form.file, len(WORKBOOK))).startswith(OLD_WORKBOOK):
        raise InputError(f"{form.file} is an old or protected workbook; save it as xlsx or CSV")
    reader = workbook_cells if start.startswith(WORKBOOK) else delimited_cells
    return reader(form, score, wanted)


class Table:
    """`score` finds the row of titles. `wanted` describes them, for a message if there is none."""

    def __init__(self, form: TableFormat, score: Score, wanted: str) -> None:
        self.form = form
        cells = read_cells(form, score, wanted)
        self.titles, self.rows, self.delimiter = cells.titles, cells.rows, cells.delimiter
        self.roles = roles_in(form, self.titles)
        self.units = [unit_in(title) for title in self.titles]
        self._columns, self._short = cells.columns, dict(cells.short)
        self._trimmed: set[int] = set()

    def place(self, role: str) -> int:
        places = self.roles.get(role, [])
        # "name" beside "station" is common, and the earlier of our titles is the likelier.
        plain = [place for place in places if folded(without_unit(self.titles[place])) == role]
        if role == "sensor" and not plain:
            plain = [place for place in places if folded(self.titles[place]) == "name"]
        if len(places) != 1 and len(plain) != 1:
            found = "several" if places else "none"
            titles = some_of((repr(self.titles[k]) for k in places or range(len(self.titles))), 8)
            raise InputError(
                f"{self.form.file} needs one column for '{role}', and has {found}: {titles}. "
                f'Name it, as in columns = {{ {role} = "..." }}.'
            )
        return (plain or places)[0]

    def cells(self, place: int) -> pa.ChunkedArray:
        if place not in self._trimmed:
            self._columns[place] = pc.utf8_trim_whitespace(self._columns[place])
            if pc.any(pc.starts_with(self._columns[place], '"')).as_py():
                # After a space, quotes are not taken off.
                self._columns[place] = pc.replace_substring_regex(
                    self._columns[place], r'^"\s*(.*?)\s*"$', r"\1"
                )
            self._trimmed.add(place)
        return self._columns[place]

    def joined(self, places: Sequence[int]) -> pa.ChunkedArray:
        """These columns, one after the other."""
        return pa.chunked_array([c for k in places for c in self.cells(k).chunks], pa.string())

    def keep_data_rows(self, places: Sequence[int]) -> None:
        """Drops rows with no number or date in these columns: units, notes, blanks, titles again.

        The first of them may give the columns' units.
        """
        is_data = np.zeros(len(self.rows), bool)
        for place in places:
            if (unsure := np.flatnonzero(~is_data)).size:
                cells = (
                    self.cells(place)
                    if unsure.size == len(is_data)
                    else self.cells(place).take(unsure)
                )
                is_title = pc.equal(cells, self.titles[place]).to_numpy(zero_copy_only=False)
                is_data[unsure] = matches(cells, BEGINS_AS_NUMBER + r"|^\d+[-/.: ]") & ~is_title
        for index in np.flatnonzero(~is_data).tolist():
            if self.cells(places[0])[index].as_py() == self.titles[places[0]]:
                self._check_same_titles(index)
        if len(is_data) and not is_data[0]:
            below = [column[0].as_py().strip(" ()[]") for column in self._columns]
            self.units = [own or other for own, other in zip(self.units, below, strict=True)]
        is_data &= ~np.isin(self.rows, self.form.skip_rows)
        if not is_data.all():
            self.rows = self.rows[is_data]
            self._columns = [column.filter(pa.array(is_data)) for column in self._columns]
        if not len(self.rows):
            raise InputError(f"{self.form.file} has titles, but no row of values")
        for index in np.flatnonzero(np.isin(self.rows, list(self._short))).tolist():
            raise self.row_error(
                index,
                f"{self._short[self.rows[index]]} values under {len(self.titles)} titles. "
                "Mend the row, or list it in `skip_rows`.",
            )

    def _check_same_titles(self, index: int) -> None:
        again = [column[index].as_py().strip() for column in self._columns]
        if list(map(folded, again)) != list(map(folded, self.titles)):
            raise self.row_error(index, "other titles begin here; put each table in its own file")

    def row_error(self, index: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.form.file}, row {self.rows[index]}: {cause}")

    def error(self, places: Sequence[int], is_bad: np.ndarray, cause: str) -> InputError:
        """For the first bad cell among these columns, which `is_bad` lists one after the other."""
        index, column = np.argwhere(np.reshape(is_bad, (len(places), -1)).T)[0]
        place = places[column]
        text = self.cells(place)[index].as_py()
        return InputError(
            f"{self.form.file}, row {self.rows[index]}, column '{self.titles[place]}': "
            f"{text[:60]!r} {cause}"
        )
