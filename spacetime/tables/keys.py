"""Unused columns which show that a table holds several series, such as two substances."""

import re

import numpy as np

from ..runtime.checks import some_of
from ..runtime.errors import InputError, notice
from .table import BEGINS_AS_NUMBER, Table, matches
from .titles import folded, without_unit

SUBSTANCE = re.compile(
    r"parameter|param|species|substance|pollutant|gas|compound|variable|analyte|component|quantity|komponente|schadstoff"
)
PLACE = re.compile(
    r"station|site|location|device|instrument|sensor|monitor|mast|tower|inlet|channel|level|height|serial|poc"
)
QUALITY = re.compile(
    r"flag|flags|qc|qa|quality|status|valid|validity|qualifier|error|errors|alarms"
)
ENDINGS = r"[\W_]*(name|id|code|no|number|num)?"
SAMPLE, MOST_SERIES = 20000, 30


def check_one_series(table: Table, times: np.ndarray, sensors: np.ndarray | None = None) -> None:
    """`sensors` has each row's, in a table that has a column for them."""
    count = min(len(times), SAMPLE)
    groups = np.zeros(len(times), int) if sensors is None else sensors
    for place, title in enumerate(table.titles):
        if place in table.used or not title or table.is_ignored(place):
            continue
        name, cells = folded(without_unit(title)), table.cells(place)
        is_substance, is_place, is_quality = (
            re.fullmatch(f"({kind.pattern}){ENDINGS}", name) for kind in (SUBSTANCE, PLACE, QUALITY)
        )
        is_known = is_substance or is_place or is_quality
        if not is_known and matches(cells[:count], BEGINS_AS_NUMBER).any():
            continue
        coded = (cells if is_known else cells[:count]).combine_chunks().dictionary_encode()
        texts, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)
        named = [text for text in texts if text]
        if is_quality and len(texts) > 1:
            notice(
                f"{table.form.file}: '{title}' has {some_of(map(repr, texts))}, and all rows are "
                f'used. To keep some, set where = {{ "{title}" = "{texts[0]}" }}.'
            )
        if is_quality or len(named) < 2:
            continue
        is_filled = codes != (texts.index("") if "" in texts else -1)
        own = groups[: len(codes)][is_filled], times[: len(codes)][is_filled], codes[is_filled]
        # A height may be that of a sensor which moves, and a serial number may change once.
        takes_few = len(named) <= MOST_SERIES
        if is_substance or (takes_few and _is_key(*own, by_title=bool(is_place))):
            raise InputError(
                f"{table.form.file} holds several series: '{title}' has "
                f"{some_of(map(repr, named))}. "
                f'Keep one, as in where = {{ "{title}" = "{named[0]}" }}, or list the column in '
                "`ignore` if they are one series."
            )


def _is_key(groups: np.ndarray, times: np.ndarray, codes: np.ndarray, by_title: bool) -> bool:
    """Whether a sensor has two of its values at one time, or has them by turns."""
    order = np.lexsort([times, groups])
    is_same = np.diff(groups[order]) == 0
    changes = is_same & (np.diff(codes[order]) != 0)
    if (changes & (np.diff(times[order]) == 0)).sum() > (0 if by_title else 0.2 * is_same.sum()):
        return True
    pairs = len(np.unique(groups * (codes.max() + 1) + codes)) - len(np.unique(groups))
    comes_back = changes.sum() > pairs
    return bool(
        comes_back and (by_title or (changes.sum() > 0.9 * is_same.sum() and codes.max() < 4))
    )
