"""A column's unit and scale: from the setting `units`, its title, another column, or an entry."""

import re
from collections.abc import Callable, Sequence

from ..runtime.checks import some_of
from ..runtime.errors import InputError, notice
from .table import OF_UNITS, Table
from .titles import folded, likely_role_of, without_unit
from .unit_words import CERTAIN, THINGS, looks_like_unit, one_unit
from .units import factor, plain_unit

_TENS = r"(10+|0[.,]0*1)(?![.,]?\d)"
SCALED = (
    r"(scal\w+[ _]?factor|(scaled|multipl\w+|divided?) (by|with))"
    r"\D{0,12}(?!1(\.0*)?(?![.,]?\d))\d"
    rf"|(?<!full.)(\bscal\w+|multiplier)\W+{_TENS}|\bin (tenths|hundredths|0[.,]0*1\b)"
    rf"|(?<![\d ]) ?(?<![^\W_])[x\u00d7] ?{_TENS}(?!\S)|[a-z] ?[*/] ?{_TENS}(?!\S)"
)
OTHER_WEATHER = ["rain", "rainfall", "precipitation", "snow", "pressure", "temperature"]
OURS = r"(?i)\b(all|wind|speed|velocit|distance|coordinate|position|concentration|reading|value)"
# In a note, a short unit stands in brackets or after "in".
NOTED_UNIT = re.compile(rf"{CERTAIN.pattern}|(?:(?<=[(\[])|(?<=in ))(?:kn|mm)(?![\w/])")
OF_SCALES = re.compile(r"(.+?)[\W_]*(scale[\W_]?factor|scale|multiplier)")


def unit_of(table: Table, place: int, *keys: str, shared: str = "") -> str:
    """As `units` has it for the column's title or these keys, or else as the file has.

    `shared` is what the table states for all its columns, if that holds for this one.
    """
    if (unit := given_unit(table, place, *keys)) is None:
        _check_no_scale(table, place, keys)
        columns = [k for k, of in table.unit_columns.items() if _is_it(table, place, keys, of)]
        stated = [table.units[place], *(_only_unit(table, k) for k in columns)]
        for key, value in table.notes.entries:
            found = OF_UNITS.fullmatch(folded(key))
            if _is_it(table, place, keys, found[1] if found else key):
                stated += [value] if found or looks_like_unit(value) else []
        unit = one_unit([*stated, shared])
    if unit:
        table.summary.units[table.titles[place]] = unit
    return unit


def scale_of(table: Table, place: int) -> float:
    """From an entry such as `speed scale factor: 0.1`. The setting `units` stands in its place."""
    for key, value in table.notes.entries if not _sets_units(table) else ():
        found = OF_SCALES.fullmatch(folded(key))
        if found and _is_it(table, place, (), found[1]) and re.fullmatch(r"\d*\.?\d+", value):
            return float(value)
    return 1.0


def given_unit(table: Table, place: int, *keys: str) -> str | None:
    given = {folded(key): unit for key, unit in table.form.units.items()}
    spellings = map(folded, (table.titles[place], without_unit(table.titles[place]), *keys))
    return next((given[each] for each in spellings if each in given), None)


def heading_of(table: Table, place: int, role: str) -> str:
    """What `units` says of the column, or else its title with the texts below it."""
    given = given_unit(table, place, role)
    return " ".join(table.headings[place]) if given is None else given


def shared_unit(table: Table, applies: Callable[[str], object]) -> str:
    """From a column or an entry that is called just "unit", which may also be part of a plant."""
    places = [k for k in table.roles.get("unit", ()) if any(map(applies, table.distinct(k)))]
    entries = filter(applies, table.notes.values("units?"))
    return one_unit([*(_only_unit(table, place) for place in places), *entries])


def units_noted(
    table: Table, places: Sequence[int], is_of_kind: Callable[[str], object]
) -> set[str]:
    """The units of their kind in notes that may be about these columns, and any after a title."""
    found, own = set(filter(looks_like_unit, table.labels())), set()
    titles = {folded(table.titles[place]) for place in places}
    for clause in _clauses(table, table.notes.lines, places):
        if re.search(r"(?i)units?\W+(are )?(imperial|english)|(imperial|customary) units", clause):
            found |= {"ft", "mph"}
        for unit in NOTED_UNIT.finditer(clause):
            has_number = re.search(r"(?<![^\W_])\d+\W?$", before := clause[: unit.start()])
            if folded(re.sub(r"( is| are)?( in)?\W*$", "", before)) in titles:
                own.add(unit[0])
            if not has_number and not re.fullmatch(rf"(?i){THINGS}|\W?\d.*", unit[0]):
                found.add(unit[0].strip("(["))
    return own | set(filter(is_of_kind, found))


def check_units_noted(table: Table, place: int, role: str, assumed: str) -> None:
    """For a column that states no unit."""

    def is_of_kind(unit: str) -> object:
        if "/" in assumed and re.match("(?i)bft|beaufort", unit):
            return True
        is_of_rain = assumed == "m/s" and re.match("(mm|in)/[hd]", unit)
        return factor(unit, assumed) and not is_of_rain

    spoken = units_noted(table, [place], is_of_kind)
    spoken = {unit for unit in spoken if factor(unit, assumed) != 1}
    if spoken and given_unit(table, place, role) is None:
        cause = f"states no unit, and a note or a column speaks of {min(spoken)}"
        raise ask_unit(table, place, role, cause)


def ask_unit(table: Table, place: int, role: str, cause: str) -> InputError:
    return InputError(
        f"{table.form.file}: '{table.titles[place]}' {cause}. State the unit that its numbers "
        f'are in, with units = {{ {role} = "..." }}.'
    )


def unknown_unit(table: Table, place: int, role: str, kind: str, unit: str) -> InputError:
    return ask_unit(table, place, role, f"is in '{unit}', which is no unit of {kind} that is known")


def _check_no_scale(table: Table, place: int, keys: Sequence[str]) -> None:
    for clause in _clauses(table, table.notes.having(SCALED), [place]):
        is_named = _names(clause, table.titles[place])
        applied = (title for k, title in enumerate(table.titles) if scale_of(table, k) != 1)
        if not re.search(SCALED, clause, re.IGNORECASE) or any(_names(clause, t) for t in applied):
            continue
        cause = f"the note {clause.strip()[:80]!r} speaks of a scale"
        if is_named or not (_sets_units(table) or "time" in keys):
            raise InputError(
                f"{table.form.file}: {cause}. If it is that of '{table.titles[place]}', put it "
                'into `units`, as "0.1 m/s" does for tenths; if not, list its row in `skip_rows`.'
            )
        if _sets_units(table):
            notice(f"{table.form.file}: {cause}, which is not applied to '{table.titles[place]}'")


def _clauses(table: Table, lines: list[str], places: Sequence[int]) -> list[str]:
    """Without those that name only something else, such as a column that is not read."""
    others = [table.titles[k] for k in table.unread() if table.has_numbers(k)] if lines else []
    others += OTHER_WEATHER
    return [
        clause
        for line in lines
        for clause in re.split(r",(?!\d)", line)
        if not any(_names(clause, title) for title in others)
        or re.search(OURS, clause)
        or any(_names(clause, table.titles[place]) for place in places)
    ]


def _names(clause: str, title: str) -> bool:
    word = re.escape(without_unit(title))
    return bool(
        word and re.search(rf"(?<![^\W_]){word}s?(?![^\W_])", clause, re.I if len(word) > 1 else 0)
    )


def _sets_units(table: Table) -> bool:
    return bool(set(map(folded, table.form.units)) - {"time"})


def _is_it(table: Table, place: int, keys: Sequence[str], subject: str) -> bool:
    names = {folded(without_unit(table.titles[place])), *map(folded, keys)}
    return bool(subject) and (folded(subject) in names or likely_role_of(subject) in names)


def _only_unit(table: Table, place: int) -> str:
    table.used.add(place)
    if len(set(map(plain_unit, units := table.distinct(place)))) > 1:
        raise InputError(
            f"{table.form.file}: '{table.titles[place]}' has several units, {some_of(units)}. "
            "Convert the rows to one, or keep one with `where`."
        )
    return units[0] if units else ""
