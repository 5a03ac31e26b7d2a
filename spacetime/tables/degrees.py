"""Latitudes and longitudes as people write them."""

import re

import numpy as np

from ..runtime.errors import InputError
from .cells import GAPS
from .column_units import heading_of, unit_of, unknown_unit
from .numbers import read_numbers
from .table import BEGINS_AS_NUMBER, Table, matches
from .titles import folded

_NUMBER = r"(\d+(?:[.,]\d+)?)"
ANGLE = re.compile(
    rf"([nsew]?) ?([-+]?){_NUMBER}(?: ?(?:[°:]|o(?!$)|deg|d| ) ?(?:{_NUMBER}"
    rf"(?: ?(?:[':]|min|m| ) ?(?:{_NUMBER} ?(?:\"|''|sec)?)?)?)?)? ?([nsew]?)"
)
PLAIN_MARKS = str.maketrans("\u2212\u2032\u2019\u00b4\u2033\u201d\u02da", "-'''\"\"°")
SIDE = re.compile(r"(?:(?<![a-z/])|(?<=deg)|(?<=degrees))([nsew])(?:orth|outh|ast|est)?(?![a-z/])")
# What may stand as their unit, besides a hemisphere.
PLAIN = re.compile(
    r"deg(rees?)?|decimal|dec|dd|dms|ddm|min(utes)?|sec(onds)?|wgs\W?84|nad\W?83|etrs\W?89|gps"
    r"|epsg\W*\d+|[nsew](orth|outh|ast|est)?\b|positive|[\W_]"
)
SIDES = {"s": "south", "w": "west"}
OF_SIDES = re.compile(r"[nsew]\W?[nsew]|.*hemi.*|(lat|lon|lng).*(dir|direction|ref|ns|ew)")


def read_degrees(table: Table, role: str, may_have_gaps: bool) -> np.ndarray:
    """East and north are positive. A hemisphere may stand in the cell, the title or a column."""
    place, letters = table.place(role), "ns" if role.startswith("lat") else "ew"
    unit = unit_of(table, place, role)
    if PLAIN.sub("", unit.lower()):
        raise unknown_unit(table, place, role, "latitude or longitude", unit)
    cells = table.cells(place)
    if (matches(cells, BEGINS_AS_NUMBER) & ~matches(cells, r"[\s']") | matches(cells, "^$")).all():
        values = read_numbers(table, [place], may_have_gaps, are_places=True)[0]
        sides = [""] * len(values)
    else:
        values, sides = _angles(table, place, may_have_gaps)
    overall = set(SIDE.findall(heading_of(table, place, role).lower()))
    overall = set() if overall == set(letters) else overall
    beside = _sides_beside(table, place, letters)
    _check_whole(table, place, role, values)
    if not (overall or any(beside) or any(sides) or (values < 0).any()):
        _check_side_noted(table, role, SIDES[letters[1]])
    for index, own in enumerate({*a, *b} for a, b in zip(sides, beside, strict=True)):
        # "Degrees north" only says which way is positive, so a row may say otherwise.
        said = own | (overall - {letters[0]} if own else overall)
        is_negative = values[index] < 0
        if len(said) > 1 or not said <= set(letters) or (is_negative and letters[0] in own):
            cause = f"is no {role}, or its sign and its hemisphere do not agree"
            raise table.error([place], np.arange(len(values)) == index, cause)
        if is_negative and letters[1] in overall and np.nanmax(values) > 0:
            cause = "has a sign that others lack, under a title that names a hemisphere; drop that"
            raise table.error([place], np.arange(len(values)) == index, cause)
        sides[index] = "".join(said)
    values = np.where(np.array(sides) == letters[1], -abs(values), values)
    if (is_beyond := abs(values) > (90 if letters == "ns" else 360)).any():
        raise table.error([place], is_beyond, "is no longitude or latitude in degrees")
    return values


def _check_whole(table: Table, place: int, role: str, values: np.ndarray) -> None:
    """Whole degrees may have their minutes in another column."""
    if np.nansum(values % 1):
        return
    for other, title in enumerate(table.titles):
        is_part = re.fullmatch(
            rf"(?i)({role[:3]}.*[\W_](m|mm)|({role[:3]}.*)?min(utes)?\W*)", title
        )
        if is_part and other != place and not table.is_ignored(other):
            raise InputError(
                f"{table.form.file}: '{title}' may hold the minutes of '{table.titles[place]}'. "
                "Join them in one column, as in 101 12.5 W, or list it in `ignore`."
            )


def _check_side_noted(table: Table, role: str, side: str) -> None:
    said = rf"^(?!.*(negative|minus))(?=.*\b{role[:3]}(g|g?itudes?)?\b).*\b{side}(ward|ern)?\b"
    for note in table.notes.having(said):
        raise InputError(
            f"{table.form.file}: the note {note[:80]!r} speaks of the {side}, but no {role} has a "
            f'sign or a letter. If they are {side}, set units = {{ {role} = "deg {side}" }}.'
        )


def _angles(table: Table, place: int, may_have_gaps: bool) -> tuple[np.ndarray, list[str]]:
    values, sides = np.full(len(table.rows), np.nan), [""] * len(table.rows)
    for index, cell in enumerate(table.cells(place).to_pylist()):
        text = folded(cell.translate(PLAIN_MARKS))
        if may_have_gaps and text in GAPS:
            continue
        found = ANGLE.fullmatch(re.sub(r"(?<=[nsew])(orth|outh|ast|est)\b", "", text))
        parts = [float(p.replace(",", ".")) for p in found.groups()[2:5] if p] if found else []
        # In 38d24m10s, the s is no hemisphere.
        is_unsure = bool(re.search(r"m ?[\d.,]+s$", text))
        if (
            not found
            or is_unsure
            or max(parts[1:], default=0) > 60
            or np.any(np.mod(parts[:-1], 1))
        ):
            cause = "is no angle such as -101.2, 101.2 W or 101°12'00\"W"
            raise table.error([place], np.arange(len(values)) == index, cause)
        values[index] = sum(part / 60**k for k, part in enumerate(parts))
        values[index] *= -1 if found[2] == "-" else 1
        sides[index] = found[1] + found[6]
    return values, sides


def _sides_beside(table: Table, place: int, letters: str) -> list[str]:
    """From the column of hemispheres that follows this one, or else the only one."""

    def side_in(text: str) -> str:
        short = re.sub(r"(?<=[nsew])(orth|outh|ast|est)(ern)?|\W", "", text.lower())
        return "".join(set(short) & set(letters)) if re.fullmatch("[ns]?[ew]?", short) else ""

    found = []
    for other, title in enumerate(table.titles):  # also one with a role, such as "direction"
        sides = set(map(side_in, table.distinct(other)))
        if not sides or "" in sides or other in table.used or table.is_ignored(other):
            continue
        if OF_SIDES.fullmatch(folded(title)) or (not title and other == place + 1):
            found.append(other)
        elif other == place + 1 and letters[1] in sides:
            raise InputError(
                f"{table.form.file}: '{title}' may be the hemisphere of '{table.titles[place]}'. "
                'If so, title it "hemisphere"; if not, list it in `ignore`.'
            )
    found = [other for other in found if other > place] or found
    if not found:
        return [""] * len(table.rows)
    return list(map(side_in, table.cells(found[0]).to_pylist()))
