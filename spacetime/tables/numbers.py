"""Numbers as tables write them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .table import Table, matches

GAPS = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---"]
# Loggers write these for a gap. As readings they would ruin the result without a sign.
SUSPECTS = [-99.9, -999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99]
SUSPECTS += [-99999, -999999, 9999, 99999, 999999]
SHARE_OF_LIMIT = {"half": 0.5, "zero": 0.0, "limit": 1.0, "missing": np.nan}

SIGN, EXPONENT = r"^<?\s*[-+]?", r"([eE][-+]?\d+)?$"
SPACES = r"[ '\x{a0}\x{202f}\x{2009}\x{2019}]"
OTHER = {".": ",", ",": "."}


def read_numbers(table: Table, places: Sequence[int], may_have_gaps: bool = False) -> np.ndarray:
    """(columns, rows), with NaN in the gaps."""
    form, cells = table.form, table.joined(places)
    declared = [str(marker).strip().lower() for marker in form.missing or []]
    is_gap = pc.is_in(pc.utf8_lower(cells), pa.array(GAPS + declared))
    if not may_have_gaps and pc.any(is_gap).as_py():
        raise table.error(places, is_gap.to_numpy(zero_copy_only=False), "is not a number")
    cells = pc.if_else(is_gap, "0", cells)

    values = None
    if form.decimal != "," and table.delimiter != ";":
        values = _plain(cells)
    if values is None:
        values = _with_marks(table, places, cells, may_have_gaps)
    if np.isinf(values).any():
        raise table.error(
            places, np.isinf(values), "is not finite; if it marks a gap, list it in `missing`"
        )
    if may_have_gaps:
        markers = [_plain(pa.array([marker.replace(",", ".")])) for marker in declared]
        is_marker = np.isin(values, [marker[0] for marker in markers if marker is not None])
        values = np.where(is_marker | is_gap.to_numpy(zero_copy_only=False), np.nan, values)
        if form.missing is None and (is_suspect := _suspects(values)).any():
            cure = "If it is, list it in `missing`; if not, set missing = []."
            raise table.error(places, is_suspect, f"looks like a mark for a gap. {cure}")
    return values.reshape(len(places), -1)


def _suspects(values: np.ndarray) -> np.ndarray:
    """Those of the usual markers that stand far from all other values."""
    is_suspect = np.isin(values, SUSPECTS)
    if is_suspect.any():
        others = values[~is_suspect & ~np.isnan(values)]
        is_suspect &= (values < 2 * others.min(initial=0)) | (values > 2 * others.max(initial=0))
    return is_suspect


def _plain(cells: pa.ChunkedArray) -> np.ndarray | None:
    try:
        return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _with_marks(
    table: Table, places: Sequence[int], cells: pa.ChunkedArray, may_have_gaps: bool
) -> np.ndarray:
    form, cells = table.form, pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    mark = form.decimal or _decimal_mark(table, places, cells)
    group = rf"(\{OTHER[mark]}|{SPACES})"
    whole = rf"(\d+|[1-9]\d?\d?({group}\d\d\d)+)"
    is_valid = matches(cells, rf"{SIGN}({whole}(\{mark}\d*)?|\{mark}\d+){EXPONENT}")
    if not is_valid.all():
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
    cells = pc.replace_substring(pc.replace_substring_regex(cells, rf"^<\s*|{group}", ""), ",", ".")
    values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(is_below, values * SHARE_OF_LIMIT[form.below_limit or "limit"], values)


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
    return table.error(
        places, is_unsure, 'may have decimals or thousands. Set decimal = "." or ",".'
    )
