"""Tables of what has a start and an end: leaks to simulate, and a site's log."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..problem.leaks import Logged
from ..runtime.checks import closest, listed, some_of
from ..runtime.errors import InputError, NoRows
from ..tables.column_units import shared_unit, unit_of, unknown_unit
from ..tables.numbers import read_numbers
from ..tables.roles import roles_in
from ..tables.table import Table, open_table
from ..tables.table_format import TableFormat
from ..tables.titles import TIME_ROLES, Names
from ..tables.unit_words import is_concentration
from ..tables.units import plain_unit
from .frame import axes_of, coordinates
from .timeline import Timeline

# The bounds in a table that `locate` wrote are no rates.
OWN_TITLES = {"rate": r"(emission[\W_]?)?rate(?![\W_](low|high))"}
OWN_TITLES |= {
    end: rf"({words})([\W_]?time)?"
    for end, words in (("start", "start|begin"), ("end", "end|stop"))
}
UNUSABLE = r"radius|size|duration|[xyz]2"


class Releases(NamedTuple):
    names: list[str]
    points: np.ndarray
    rates: np.ndarray
    periods: np.ndarray  # (releases, 2), and infinite where the table has no such column

    def amounts(self, start: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
        """What each emits between these times, along a last axis."""
        start, end = (np.clip(np.expand_dims(each, -1), *self.periods.T) for each in (start, end))
        return self.rates * (end - start)


def read_releases(
    form: TableFormat, timeline: Timeline, rate_factor: Callable[[str], float | None]
) -> Releases:
    """`rate_factor` takes a rate's unit, and gives the factor to the case's, if there is one."""
    own, frame = OWN_TITLES | {"unusable": UNUSABLE}, timeline.frame

    def layout_of(titles: list[str]) -> Sequence[str]:
        roles = roles_in(form, titles, own)
        return axes_of(form, roles, frame) if "rate" in roles else ()

    table = open_table(
        form, lambda titles: bool(layout_of(titles)), listed(*frame.axes, "rate"), own
    )
    for place in (
        k for role in ("unusable", "unit", *TIME_ROLES) for k in table.roles.get(role, ())
    ):
        raise InputError(
            f"{form.file}: the column '{table.titles[place]}' cannot be used. A leak is a point "
            "with a steady rate, and perhaps a start and an end; a unit goes in its column's title."
        )
    axes, place = layout_of(table.titles), table.place("rate")
    table.keep_data_rows([*map(table.place, axes), place])
    if "x_low" in table.titles:  # `locate` wrote it, in metres
        frame = replace(frame, plan_unit="m", height_unit="m")
    points = coordinates(table, axes, frame)[0]
    rates = read_rates(table, "rate", rate_factor)

    periods = _periods(table, timeline, "leak")
    return Releases([f"in row {row}" for row in table.rows], points, rates, periods)


def read_log(form: TableFormat, timeline: Timeline, names: Sequence[str]) -> list[Logged]:
    """Each row has one of these names. The table may have no rows yet."""
    own = {end: OWN_TITLES[end] for end in ("start", "end")} | {"note": "notes?|comments?|remarks?"}
    own["sensor"] = "name|equipment|instrument|sensor"

    def is_titles(titles: list[str]) -> bool:
        return {"start", "end", "sensor"} <= roles_in(form, titles, own).keys()

    table = open_table(form, is_titles, "start, end, name and note", own)
    try:
        table.keep_data_rows([table.place("start"), table.place("end")])
    except NoRows:
        return []
    texts, known = table.cells(table.place("sensor")).to_pylist(), Names(list(names))
    notes = table.cells(table.place("note")).to_pylist() if "note" in table.roles else None
    entries = []
    for index, (start, end) in enumerate(_periods(table, timeline, "entry").tolist()):
        if (number := known.find(texts[index])) is None:
            close = closest(texts[index], names)
            hint = f"did you mean '{close}'?" if close else f"the case has {some_of(names, 8)}"
            cause = f"'{texts[index]}' is no listed equipment and no sensor; {hint}"
            raise table.bad_rows(np.arange(len(texts)) == index, cause)
        entries.append(Logged(start, end, names[number], notes[index] if notes else ""))
    return entries


def _periods(table: Table, timeline: Timeline, what: str) -> np.ndarray:
    """(rows, 2), and infinite where the table has no such column."""
    periods, roles = np.tile([-np.inf, np.inf], (len(table.rows), 1)), table.roles
    for column, end in enumerate(("start", "end")):
        if end in roles:
            table.roles = roles
            table.roles = {"time": [table.place(end)]}
            periods[:, column] = timeline.convert(timeline.read(table))
    if (is_backward := periods[:, 1] <= periods[:, 0]).any():
        raise table.bad_rows(is_backward, f"the {what} must end after it starts")
    return periods


def read_rates(
    table: Table,
    role: str,
    rate_factor: Callable[[str], float | None],
    may_have_gaps: bool = False,
) -> np.ndarray:
    place = table.place(role)
    shared = shared_unit(table, lambda text: "/" in plain_unit(text) and not is_concentration(text))
    rates = read_numbers(table, [place], may_have_gaps)[0]
    unit = unit_of(table, place, role, shared=shared)
    if (rates < 0).any():
        raise table.error([place], rates < 0, "is no rate of a leak")
    if (scale := rate_factor(re.sub(r"_per_|_| per ", "/", unit)) if unit else 1.0) is None:
        raise unknown_unit(table, place, role, "rate, for this case,", unit)
    return scale * rates
