"""What a table's titles and its rows of text say: each column's heading and unit."""

from collections.abc import Mapping, Sequence

from .cells import GAPS, Cells
from .roles import named_places
from .table_format import TableFormat
from .titles import TITLES, unit_in
from .unit_words import is_concentration, looks_like_unit, one_unit, unit_in_free_title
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
        self.texts = [[title] for title in cells.titles]  # each title, with the texts below it
        self.units = units_in_titles(form, cells.titles, own)
        self.notes = [[] if k in form.skip_rows else row for k, row in enumerate(cells.above, 1)]

    def add_below_titles(self, row: list[str], places: Sequence[int], is_first: bool) -> None:
        """`places` are the columns of values. A comment, or a row of gaps, has no units."""
        below = [cell.strip("()[] ") for cell in row]
        if not any(below[k] for k in places if k):
            self.notes.append(row)
        is_prose = row[0].startswith("#") or ": " in row[0] or len(row[0].split()) > 3
        if (is_prose and not any(below[1:])) or not any(below[k] for k in places):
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
