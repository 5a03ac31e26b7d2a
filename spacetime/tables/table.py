"""A table whose columns are found by what they hold, with errors that name the cell."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.checks import closest, some_of
from ..runtime.errors import BadRows, InputError, NoRows, notice
from .cells import GAPS, Cells, Score
from .delimited import delimited_cells
from .features import is_vector, point_cells
from .following import reader
from .headings import Headings
from .netcdf import NETCDF, netcdf_cells
from .notes import Notes
from .roles import named_places, roles_in
from .summaries import Summary
from .table_format import TableFormat
from .text import read_bytes
from .titles import TIME_ROLES, TITLES, folded, without_unit
from .workbooks import OLD_WORKBOOK, WORKBOOK, workbook_cells

BEGINS_AS_NUMBER = r"^[<>]?\s*[-+\x{2212}]?[.,]?\d[\d.,'\s\pZ]*([eE][-+]?\d+)?$"
OF_UNITS = re.compile(r"(.*?)[\W_]*(units?|uom)")
HEADER_ROWS = 3  # below the titles, as a Campbell logger has
T = TypeVar("T")


def matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def open_table(
    form: TableFormat, score: Score, wanted: str, own: Mapping[str, str] = {}
) -> "Table":
    """`score` finds the row of titles. `wanted` describes them, for a message if there is none."""
    return Table(form, _cells(form, score, wanted), own)


def _cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    if is_vector(form.file):
        return point_cells(form, score, wanted)
    if (start := read_bytes(form.file, len(WORKBOOK))).startswith(OLD_WORKBOOK):
        raise InputError(f"{form.file} is an old or protected workbook; save it as xlsx or CSV")
    if form.sets("layer") or (form.sets("sheet") and start != WORKBOOK):
        raise InputError(f"{form.file} has no sheet or layer '{form.layer or form.sheet}'")
    if start.startswith(NETCDF):
        return netcdf_cells(form, score, wanted)
    return (workbook_cells if start == WORKBOOK else delimited_cells)(form, score, wanted)


def each_with_rows(forms: Sequence[TableFormat], read: Callable[[TableFormat], T]) -> list[T]:
    """A file of a pattern may have no rows yet, as long as another has."""
    found, empty = [], list[NoRows]()
    for form in forms:
        try:
            found.append(read(form))
        except NoRows as error:
            if form.pattern is None:
                raise
            empty.append(error)
    if empty and not found:
        raise empty[0]
    for each in (each for each in empty if not each.is_expected):
        notice(f"{each}, and is left out")
    return found


class Table:
    """`own` has patterns of titles for this kind of table, by role."""

    def __init__(self, form: TableFormat, cells: Cells, own: Mapping[str, str] = {}) -> None:
        self.form, self.shapes, self.crs = form, cells.shapes, cells.crs
        self.titles, self.rows, self.delimiter = cells.titles, cells.rows, cells.delimiter
        self.roles = roles_in(form, self.titles, own)
        self._said = said = Headings(form, cells, own)
        self.headings, self.units, self.notes = said.texts, said.units, Notes(said.notes)
        self.unit_columns = {  # such as speed_unit, each with what it is the unit of
            place: found[1]
            for place, title in enumerate(self.titles)
            if (found := OF_UNITS.fullmatch(folded(title))) and not self.is_ignored(place)
        }
        self._columns, self._short = cells.columns, dict(cells.short)
        self._trimmed: set[int] = set()
        self._typed, self.summary = cells.typed, Summary(form.file)
        for place, rows in reader.get().cells_aside(form).items():
            self._columns[place] = pc.if_else(np.isin(self.rows, rows), "", self._columns[place])
            if self._typed is not None:
                self._typed[place, np.isin(self.rows, rows)] = np.nan
        self.used = {self.titled(title, "where") for title in form.where}  # and those found later
        for key, places in named_places(form, self.titles).items():
            if not places and (key in TITLES or key in own) and "columns" not in form.inherited:
                raise self.no_column(str(form.columns[key]), "columns")

    def titled(self, title: str, setting: str) -> int:
        for spell in (str, folded, lambda each: folded(without_unit(each))):
            if places := [k for k, each in enumerate(self.titles) if spell(each) == spell(title)]:
                if len(places) > 1:
                    raise InputError(f"{self.form.file} has several columns '{title}'; rename one")
                return places[0]
        raise self.no_column(title, setting)

    def no_column(self, title: str, setting: str) -> InputError:
        close = closest(title, self.titles)
        has = some_of(map(repr, self.titles), 8)
        hint = f"did you mean '{close}'?" if close else f"it has {has}"
        cause = f"has no column '{title}', which `{setting}` names"
        return InputError(f"{self.form.file} {cause}; {hint}")

    def is_ignored(self, place: int) -> bool:
        spellings = {folded(self.titles[place]), folded(without_unit(self.titles[place]))}
        return not spellings.isdisjoint(map(folded, self.form.ignore))

    def distinct(self, place: int) -> list[str]:
        texts = self.cells(place).unique().to_pylist()
        return [text for text in texts if text.lower() not in GAPS]

    def unread(self) -> list[int]:
        """The columns that hold nothing that is asked for."""
        taken = self.used.union(*self.roles.values())
        return [place for place in range(len(self.titles)) if place not in taken]

    def has_numbers(self, place: int) -> bool:
        return bool(matches(self.cells(place)[:1000], BEGINS_AS_NUMBER).any())

    def labels(self) -> list[str]:
        """The first cells of those. One that is a unit or a zone counts as a note."""
        places = [k for k in self.unread() if not (self.unit_columns.get(k) or self.is_ignored(k))]
        firsts = (self._columns[place][0].as_py().strip() for place in places)
        return [text for text in firsts if len(text) > 1]

    def check_settings(self, keys: Sequence[str], unitless: Sequence[str] = ()) -> None:
        """`units` and `columns` may name these roles alone, or they would be passed over."""
        known = [*keys, *self.titles, *map(without_unit, self.titles)]
        for key in self.form.units if "units" not in self.form.inherited else ():
            if folded(key) not in map(folded, known):
                raise self.no_column(key, "units")
        roles = [*keys, *unitless, "unit", *((*TIME_ROLES, "zone") if "time" in keys else ())]
        for key in self.form.columns if "columns" not in self.form.inherited else ():
            if folded(key) not in map(folded, roles):
                raise InputError(
                    f"{self.form.file}: `columns` names {key}, which would not be used, since "
                    f"this table is read by {some_of(dict.fromkeys(keys), 8)}"
                )
        for key in ("origin", "zone", "date_order", "date_format"):
            if "time" not in keys and self.form.sets(key):
                notice(f"{self.form.file} has no times, so its `{key}` has no effect")
        if "crs" not in unitless and self.form.sets("crs"):
            raise InputError(f"{self.form.file} takes no `crs`, which is for fixed positions")

    def typed(self, places: Sequence[int]) -> np.ndarray | None:
        """A workbook's numbers in these columns, one after the other; NaN for other cells."""
        return None if self._typed is None else self._typed[list(places)].ravel()

    def place(self, role: str) -> int:
        places = self.roles.get(role, [])
        # "name" beside "station" is common, and the earlier of our titles is the likelier.
        plain = [place for place in places if folded(without_unit(self.titles[place])) == role]
        if len(plain) > 1:
            plain = [place for place in plain if folded(self.titles[place]) == role]
        if role == "sensor" and not plain:
            plain = [place for place in places if folded(self.titles[place]) == "name"]
        if len(places) != 1 and len(plain) != 1:
            found = "several" if places else "none"
            titles = some_of((repr(self.titles[k]) for k in places or range(len(self.titles))), 8)
            example = f"{places[0] + 1}" if len({self.titles[k] for k in places}) == 1 else '"..."'
            raise InputError(
                f"{self.form.file} needs one column for '{role}', and has {found}: {titles}. "
                f"Name it by its title or its number, as in columns = {{ {role} = {example} }}."
            )
        self.used.add((plain or places)[0])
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

        They may give the columns' units, and are otherwise kept as notes.
        """
        is_data = np.zeros(len(self.rows), bool)
        for place in places:
            if (unsure := np.flatnonzero(~is_data)).size:
                cells = self.cells(place).take(unsure) if is_data.any() else self.cells(place)
                is_title = pc.equal(cells, self.titles[place]).to_numpy(zero_copy_only=False)
                is_data[unsure] = matches(cells, BEGINS_AS_NUMBER + r"|^\d+[-/.: ]") & ~is_title
        for index in np.flatnonzero(~is_data).tolist():
            if self.cells(places[0])[index].as_py() == self.titles[places[0]]:
                self._check_same_titles(index)
        self.used.update(places)
        is_silent = self._is_frame(is_data)
        self._read_text_rows(is_data, places)
        self.keep(~is_silent, "")
        self.keep(is_data[~is_silent], "no values")
        self.select_rows()

    def select_rows(self) -> None:
        """Applies `skip_rows` and `where`."""
        self.keep(~np.isin(self.rows, self.form.skip_rows), "listed in `skip_rows`")
        if not len(self.rows):
            raise NoRows(f"{self.form.file} has titles, but no row of values")
        for title, wanted in self.form.where.items():
            self._keep_where(title, wanted)
        self.summary.rows = len(self.rows)
        self.summary.record()
        if (is_short := np.isin(self.rows, list(self._short))).any():
            count = self._short[self.rows[is_short.argmax()]]
            cure = "Mend the row, or list it in `skip_rows`."
            raise self.bad_rows(is_short, f"{count} values under {len(self.titles)} titles. {cure}")

    def replace_words(self, place: int, numbers: dict[str, float]) -> None:
        """Makes these words, in any letter case, stand for numbers. NaN is a gap."""
        found = pc.index_in(pc.utf8_lower(self.cells(place)), pa.array(list(numbers)))
        is_word = found.is_valid().to_numpy(zero_copy_only=False)
        if self._typed is None:
            self._typed = np.full((len(self.titles), len(self.rows)), np.nan)
        self._typed[place, is_word] = np.array(list(numbers.values()))[found.drop_null().to_numpy()]
        is_gap = pa.array(is_word & np.isnan(self._typed[place]))
        self._columns[place] = pc.if_else(is_gap, "", self.cells(place))

    def replace_cells(self, place: int, cells: pa.ChunkedArray) -> None:
        self._columns[place] = cells

    def keep(self, is_kept: np.ndarray, cause: str) -> None:
        """Drops the other rows, with a notice if there is a cause to give."""
        if is_kept.all():
            return
        if cause:
            self.count_left_out(~is_kept, cause)
        self.rows = self.rows[is_kept]
        self._columns = [column.filter(pa.array(is_kept)) for column in self._columns]
        self._typed = None if self._typed is None else self._typed[:, is_kept]
        self.shapes = None if self.shapes is None else self.shapes[is_kept]

    def count_left_out(self, is_out: np.ndarray, cause: str) -> None:
        if count := int(np.count_nonzero(is_out)):
            self.summary.left_out[cause] += count
            self.summary.rows = len(self.rows) - count
            first = self.rows[is_out.argmax()]
            notice(f"{self.form.file}: {count:,} row(s), from row {first}, are left out ({cause})")

    def _is_frame(self, is_data: np.ndarray) -> np.ndarray:
        """Empty rows, and those between the titles and the first values."""
        is_frame, others = ~is_data, np.flatnonzero(~is_data)
        others = others[others >= min(is_data.argmax() if is_data.any() else 0, HEADER_ROWS)]
        for column in self._columns if others.size else ():
            is_frame[others] &= matches(column.take(others), r"^\s*$")
        return is_frame

    def _read_text_rows(self, is_data: np.ndarray, places: Sequence[int]) -> None:
        below_titles = min(int(is_data.argmax()) if is_data.any() else 0, HEADER_ROWS)
        indices = np.flatnonzero(~is_data & ~np.isin(self.rows, self.form.skip_rows))
        columns = (c.take(indices).to_pylist() for c in self._columns) if indices.size else ()
        seen = {tuple(self.titles)}
        for index, cells in zip(indices.tolist(), zip(*columns, strict=True), strict=True):
            if tuple(row := [cell.strip() for cell in cells]) in seen:
                continue
            seen.add(tuple(row))
            if index < below_titles:
                self._said.add_below_titles(row, places, is_first=index == 0)
            else:
                self._said.add_among_values(row, places)
        self.notes = Notes(self._said.notes)

    def _keep_where(self, title: str, wanted: list[str | float]) -> None:
        coded = self.cells(self.titled(title, "where")).combine_chunks().dictionary_encode()
        texts, spellings = coded.dictionary.to_pylist(), list(map(_plain_value, wanted))
        found = list(map(_plain_value, texts))
        if absent := [each for each in wanted if _plain_value(each) not in found]:
            raise InputError(
                f"{self.form.file} has no row where {title} is {absent[0]!r}; "
                f"it has {some_of(map(repr, texts), 8)}"
            )
        is_wanted = np.array([each in spellings for each in found])[coded.indices.to_numpy()]
        cause = f"{title} is not {' or '.join(map(str, wanted))}"
        self.keep(is_wanted, "" if title == self.form.split_by else cause)

    def _check_same_titles(self, index: int) -> None:
        again = [column[index].as_py().strip() for column in self._columns]
        if list(map(folded, again)) != list(map(folded, self.titles)):
            raise self.row_error(index, "other titles begin here; put each table in its own file")

    def row_error(self, index: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.form.file}, row {self.rows[index]}: {cause}")

    def bad_rows(self, is_bad: np.ndarray, cause: str) -> BadRows:
        """It names the first."""
        message, rows = str(self.row_error(is_bad.argmax(), cause)), self.rows[is_bad].tolist()
        return BadRows(message, self.form.file, rows, share=float(is_bad.mean()))

    def error(self, places: Sequence[int], is_bad: np.ndarray, cause: str) -> BadRows:
        """It names the first bad cell among these columns, which `is_bad` lists one after the
        other. A row cannot do without its time, and is bad as a whole."""
        indices, columns = np.nonzero(np.reshape(is_bad, (len(places), -1)).T)
        index, place = indices[0], places[columns[0]]
        message = (
            f"{self.form.file}, row {self.rows[index]}, column '{self.titles[place]}': "
            f"{self.cells(place)[index].as_py()[:60]!r} {cause}"
        )
        is_time = any(place in self.roles.get(role, ()) for role in TIME_ROLES)
        cells = self.rows[indices].tolist(), [] if is_time else np.take(places, columns).tolist()
        width = 1 if is_time else max(len(self.titles) - 1, 1)
        return BadRows(message, self.form.file, *cells, len(indices) / len(self.rows) / width)


def _plain_value(value: str | float) -> str | float:
    try:
        return float(str(value)) if str(value).lower() != "nan" else value
    except ValueError:
        return folded(str(value))
