"""Numbers as tables write them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import InputError
from .cells import GAPS
from .column_units import scale_of
from .gap_marks import suspects
from .table import Table, matches

SHARE_OF_LIMIT = {"half": 0.5, "zero": 0.0, "limit": 1.0, "missing": np.nan}

NOT_DETECTED = r"(?i)^(n\.?d\.?|bdl|bql|lod|loq|<\s*(lod|loq|mdl|dl))"
SIGN, EXPONENT = r"^<?\s*[-+]?", r"([eE][-+]?\d+)?$"
SPACES = r"[ '\x{a0}\x{202f}\x{2009}\x{2019}]"
OTHER = {".": ",", ",": "."}


def read_numbers(
    table: Table,
    places: Sequence[int],
    may_have_gaps: bool = False,
    are_places: bool = False,
    is_narrow: bool = False,
) -> np.ndarray:
    """(columns, rows), with NaN in the gaps. A quantity that `is_narrow` has no rare peaks."""
    form, cells = table.form, table.joined(places)
    declared = [str(marker).strip().lower() for marker in form.missing or []]
    typed, has_points = table.typed(places), form.decimal != "," and table.delimiter != ";"
    values, is_gap = _plain(cells) if has_points else None, np.zeros(len(cells), bool)
    if values is None or np.isinf(values).any():
        is_gap = pc.is_in(pc.utf8_lower(cells), pa.array(GAPS + declared)).to_numpy(
            zero_copy_only=False
        )
        # What a workbook holds as a number has no decimal mark to get wrong.
        cells = pc.if_else(
            pa.array(is_gap if typed is None else is_gap | ~np.isnan(typed)), "0", cells
        )
        values = _plain(cells) if has_points else None
    if values is None:
        values = _with_marks(table, places, cells, may_have_gaps)
    if typed is not None:
        values = np.where(np.isnan(typed), values, typed)
    if np.isinf(values).any():
        raise table.error(
            places, np.isinf(values), "is not finite; if it marks a gap, list it in `missing`"
        )
    markers = [_plain(pa.array([marker.replace(",", ".")])) for marker in declared]
    for marker in (each[0] for each in markers if each is not None):
        # A mark that was once stored in single precision comes back with other last digits.
        is_gap = is_gap | (
            values == marker if abs(marker) < 1e20 else np.isclose(values, marker, 1e-6)
        )
    if not may_have_gaps and (is_gap | np.isnan(values)).any():
        raise table.error(places, is_gap | np.isnan(values), "is not a number, or marks a gap")
    values = (np.where(is_gap, np.nan, values) if is_gap.any() else values).reshape(len(places), -1)
    _check_marks(table, places, values, may_have_gaps and not are_places, is_narrow)
    scales = np.array([[scale_of(table, place)] for place in places])
    return values if (scales == 1).all() else values * scales


def _check_marks(
    table: Table, places: Sequence[int], values: np.ndarray, may_have_gaps: bool, is_narrow: bool
) -> None:
    form = table.form
    for place, column in zip(places, values, strict=True):
        low, high = np.fmin.reduce(column), np.fmax.reduce(column)
        table.summary.ranges[table.titles[place]] = low, high
        if form.missing == []:
            continue
        is_suspect = suspects(
            column, (low, high), values, form.not_missing, may_have_gaps, is_narrow
        )
        if is_suspect is not None:
            cure = "list it in `missing`" if may_have_gaps else "list the row in `skip_rows`"
            cause = (
                f"looks like a mark for a gap. If it is, {cure}; if not, list it in `not_missing`."
            )
            raise table.error([place], is_suspect, cause)


def _plain(cells: pa.ChunkedArray) -> np.ndarray | None:
    try:
        return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _with_marks(
    table: Table, places: Sequence[int], cells: pa.ChunkedArray, may_have_gaps: bool
) -> np.ndarray:
    form, cells = table.form, pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    cells = _without_words(table, places, cells) if may_have_gaps else cells
    mark = form.decimal or _decimal_mark(table, places, cells)
    group = rf"(\{OTHER[mark]}|{SPACES})"
    whole = rf"(\d+|[1-9]\d?\d?({group}\d\d\d)+)"
    is_valid = matches(cells, rf"{SIGN}({whole}(\{mark}\d*)?|\{mark}\d+){EXPONENT}")
    if not is_valid.all():
        if (is_formula := matches(cells, "^=")).any():
            cause = (
                "is not a number, but a formula that was never worked out. Open the workbook in "
                "a spreadsheet, and save it."
            )
            raise table.error(places, is_formula, cause)
        cause = f"is not a number with the decimal mark '{mark}'"
        cure = "; if it marks a gap, list it in `missing`" if may_have_gaps else ""
        raise table.error(places, ~is_valid, cause + cure)
    is_unsure = matches(cells, _grouped_once(OTHER[mark]))
    if not form.decimal and is_unsure.any() and not matches(cells, rf"\{OTHER[mark]}.*[.,]").any():
        raise _ambiguous(table, places, is_unsure)

    is_below = pc.starts_with(cells, "<").to_numpy(zero_copy_only=False)
    if is_below.any() and not may_have_gaps:
        raise table.error(places, is_below, "is not a number")
    if is_below.any() and form.below_limit is None:
        cause = (
            'is below a detection limit. Set below_limit = "half", "zero", "limit" or "missing".'
        )
        raise table.error(places, is_below, cause)
    table.summary.below_limit = form.below_limit
    for place, count in zip(places, is_below.reshape(len(places), -1).sum(axis=1), strict=True):
        table.summary.non_detects[table.titles[place]] = int(count)
    cells = pc.replace_substring(pc.replace_substring_regex(cells, rf"^<\s*|{group}", ""), ",", ".")
    values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(is_below, values * SHARE_OF_LIMIT[form.below_limit or "limit"], values)


def _without_words(table: Table, places: Sequence[int], cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """ND<0.5 is <0.5. ND alone gives no limit, so it can count as zero or as a gap only."""
    if not matches(cells, NOT_DETECTED).any():
        return cells
    cells = pc.replace_substring_regex(cells, NOT_DETECTED + r"\s*\(?(<[^)]*)\)?$", r"\3")
    is_bare = matches(cells, NOT_DETECTED + "$")
    if is_bare.any() and table.form.below_limit not in ("zero", "missing"):
        cause = 'is below a limit that it does not give. Set below_limit = "zero" or "missing".'
        raise table.error(places, is_bare, cause)
    return pc.if_else(pa.array(is_bare), "<0", cells)


def _grouped_once(mark: str) -> str:
    """Such as 1,234, in which the mark may set off decimals or thousands."""
    return rf"{SIGN}[1-9]\d?\d?\{mark}\d\d\d$"


def _decimal_mark(table: Table, places: Sequence[int], cells: pa.ChunkedArray) -> str:
    def proofs(cells: pa.ChunkedArray) -> dict[str, int]:
        found = {}
        for mark in OTHER:
            is_last = matches(cells, rf"{SIGN}(\d|\{OTHER[mark]}|{SPACES})*\{mark}\d+{EXPONENT}")
            if is_last.any() and (count := np.sum(is_last & ~matches(cells, _grouped_once(mark)))):
                found[mark] = int(count)
        return found

    if found := proofs(cells) or proofs(table.joined(range(len(table.titles)))):
        return max(found, key=found.__getitem__)
    usual = "," if table.delimiter == ";" else "."
    if (is_unsure := matches(cells, _grouped_once(OTHER[usual]))).any():
        raise _ambiguous(table, places, is_unsure)
    return usual


def _ambiguous(table: Table, places: Sequence[int], is_unsure: np.ndarray) -> Exception:
    """No fault of these cells, since further rows may settle it."""
    cause = 'may have decimals or thousands. Set decimal = "." or ",".'
    return InputError(str(table.error(places, is_unsure, cause)))
