"""The columns that are not read, but whose cells may say something of those that are."""

from collections.abc import Callable

from .cells import GAPS
from .table import Table

FIRST_ROWS = 100


def other_columns(table: Table, fits: Callable[[str], object]) -> list[int]:
    """Those that would be left out, and in which every cell that is no gap fits."""
    taken = table.used.union(*table.roles.values())
    found = []
    for place in (k for k in range(len(table.titles)) if k not in taken):
        first = [t for t in table.cells(place)[:FIRST_ROWS].to_pylist() if t.lower() not in GAPS]
        is_likely = first and fits(first[0]) and not table.is_ignored(place)
        if is_likely and all(map(fits, table.distinct(place))):
            found.append(place)
    return found
