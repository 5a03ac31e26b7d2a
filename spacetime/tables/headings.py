"""What a table's titles and its rows of text say: each column's heading and unit, and the notes."""

import re
from collections.abc import Mapping, Sequence

from ..runtime.errors import InputError, notice
from .cells import GAPS, Cells
from .roles import named_places
from .table_format import TableFormat
from .titles import TITLES, folded, unit_in
from .unit_words import SCALED, is_concentration, looks_like_unit, one_unit, unit_in_free_title
from .units import plain_unit


def units_in_titles(form: TableFormat, titles: list[str], own: Mapping[str, str]) -> list[str]:
    units = [unit_in(title, own) for title in titles]
    for key, places in named_places(form, titles).items():
        for place in (k for k in places if not units[k] or looks_like_unit(titles[k])):
            unit = unit_in_free_title(titles[place])
            if key in TITLES or key in own or is_concentration(unit):
                units[place] = unit
    return units


class Headings:
    def __init__(self, form: TableFormat, cells: Cells, own: Mapping[str, str]) -> None:
        self._form = form
        self.texts = [[title] for title in cells.titles]  # each title, with the texts below it
        self.units = units_in_titles(form, cells.titles, own)
        self.notes = [[] if k in form.skip_rows else row for k, row in enumerate(cells.above, 1)]

    def add_below_titles(self, row: list[str], places: Sequence[int], is_first: bool) -> None:
        """`places` are the columns of values. A comment, or a row of gaps, has no units."""
        below = [cell.strip("()[] ") for cell in row]
        if not any(below[k] for k in places if k):
            self.notes.append(row)
        if (row[0].startswith("#") and not any(below[1:])) or not any(below[k] for k in places):
            return
        for place, (own, other) in enumerate(zip(self.units, below, strict=True)):
            if other.lower() not in GAPS and other != self.texts[place][0]:
                self.texts[place].append(other)
                if looks_like_unit(other) or (is_first and not plain_unit(own)):
                    self.units[place] = one_unit([own, other])

    def add_among_values(self, row: list[str], places: Sequence[int]) -> None:
        """It is a note, or the units of a second file that was joined to the first."""
        self.notes.append(row)
        for place in places:
            if looks_like_unit(unit := row[place].strip("()[] ")):
                self.units[place] = one_unit([self.units[place], unit])

    @property
    def lines(self) -> list[str]:
        return [" ".join(row).strip() for row in self.notes]

    def note_with(self, pattern: str) -> str | None:
        """The first of the notes that has this, in any letter case."""
        return next((line for line in self.lines if re.search(pattern, line, re.IGNORECASE)), None)

    def check_no_scale(self) -> None:
        if not (note := self.note_with(SCALED)):
            return
        said = f"{self._form.file}: the note {note[:80]!r} speaks of a scale"
        if set(map(folded, self._form.units)) <= {"time"}:
            raise InputError(
                f"{said}, which would not be applied. Say with `units` what the values are, or "
                "list the note's row in `skip_rows`."
            )
        notice(f"{said}. It is not applied: only `units` is, for {', '.join(self._form.units)}")
