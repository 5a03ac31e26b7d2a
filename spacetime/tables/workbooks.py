"""The cells of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.errors import InputError
from .cells import (
    TITLE_ROWS,
    Cells,
    Score,
    best_row,
    check_size,
    no_titles,
    only_fitting,
    titles_of,
)
from .table_format import TableFormat
from .text import MOST_BYTES, read_bytes

WORKBOOK, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin


def workbook_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    import openpyxl

    content = read_bytes(form.file)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise InputError(f"{form.file} unpacks to more than {MOST_BYTES:,} bytes, the limit")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
            for only in (True, False)
        )
        sheets = {sheet.title: sheet for sheet in values.worksheets}
        starts = {name: list(islice(_rows(sheet), TITLE_ROWS)) for name, sheet in sheets.items()}
        best = {name: best_row(form, rows, score) for name, rows in starts.items()}
        name = only_fitting(form, "sheet", list(sheets), lambda each: best[each][0])
        fits, number = best[name]
        if not fits:
            raise no_titles(form, wanted, starts[name])
        above, (titles, has_titles) = starts[name][:number], titles_of(form, starts[name][number])
        if not has_titles:
            number -= 1
        rows = []
        for row in _values(sheets[name], formulas[name], number + 2, _is_stale(archive)):
            rows.append((row + [None] * len(titles))[: len(titles)])
            check_size(form, len(rows) * len(titles))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{form.file} is no xlsx workbook that can be read: {error}") from None
    columns = [
        pa.chunked_array([[_text(row[k]) for row in rows]], "string") for k in range(len(titles))
    ]
    typed = [[cell if type(cell) in (int, float) else np.nan for cell in row] for row in rows]
    numbers = number + 2 + np.arange(len(rows), dtype=np.int32)
    return Cells(titles, columns, numbers, above, typed=np.reshape(typed, (-1, len(titles))).T)


def _is_stale(archive: zipfile.ZipFile) -> bool:
    """Whether a program that calculates nothing wrote it. It then puts 0 for each formula."""
    books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _values(sheet: Any, formulas: Any, first_row: int, is_stale: bool) -> Iterator[list[Any]]:
    """A formula that was never worked out stays as its text, so that it passes for no number."""
    formulas.reset_dimensions()
    typed, at = formulas.iter_rows(min_row=first_row, values_only=True), 0

    def is_unsure(cell: Any) -> bool:
        return (cell.value is None and cell.data_type != "str") or (is_stale and cell.value == 0)

    for number, row in enumerate(sheet.iter_rows(min_row=first_row)):
        if not any(map(is_unsure, row)):
            yield [cell.value for cell in row]
            continue
        # The second reading costs as much as the first, so it goes only as far as is needed.
        texts, at = next(islice(typed, number - at, None)), number + 1
        yield [
            getattr(text, "text", text) if is_unsure(cell) else cell.value
            for cell, text in zip(row, texts, strict=True)
        ]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for row in sheet.iter_rows(values_only=True):
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).strip()
