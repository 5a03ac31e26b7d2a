"""From a text file or a workbook to a row of titles and columns of text."""

import csv
import io
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..errors import InputError, some_of
from .table_format import TableFormat
from .text import MOST_BYTES, decode, read_bytes

DELIMITERS = ",;\t| "
TITLE_ROWS = 500
MOST_CELLS = 200 * 10**6
WORKBOOK, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# How well a row serves as the titles: 0 not at all, and the first with the highest score wins.
Score = Callable[[list[str]], int]


@dataclass(frozen=True, eq=False)
class Cells:
    titles: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray  # each row's number in the file, from 1
    delimiter: str = ""
    # Rows that have too few cells, which would put values under the wrong titles, and how many.
    short: tuple[tuple[int, int], ...] = ()


def read_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    """`wanted` describes the titles, for the message if there are none."""
    content = read_bytes(form.file)
    if content.startswith(OLD_WORKBOOK):
        raise InputError(f"{form.file} is an old or protected workbook; save it as xlsx or CSV")
    if content.startswith(WORKBOOK):
        return _from_workbook(form, content, score, wanted)
    content = decode(form.file, content, form.encoding).encode()
    start = [line.decode() for line in islice(io.BytesIO(content), TITLE_ROWS)]
    split = {mark: [_split(line, mark) for line in start] for mark in DELIMITERS}
    best = {mark: _best_row(rows, score) for mark, rows in split.items()}
    # Spaces also stand within titles, so they separate columns only if nothing else does.
    mark = max(
        DELIMITERS, key=lambda mark: min(best[mark][0], 0.5) if mark == " " else best[mark][0]
    )
    if not best[mark][0]:
        raise _no_titles(form, wanted, max((split[mark] for mark in DELIMITERS[:3]), key=_width))
    number = best[mark][1]
    body = memoryview(content)[sum(len(line.encode()) for line in start[: number + 1]) :]
    return _from_text(form, body, mark, split[mark][number:], number + 2)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        line = line.strip(" \n")
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return []


def _best_row(rows: list[list[str]], score: Score) -> tuple[int, int]:
    """Its score and its index. Rows that are mostly numbers need no look."""
    scores = [score(row) if _has_words(row) else 0 for row in rows]
    return (max(scores), int(np.argmax(scores))) if scores else (0, 0)


def _has_words(row: list[str]) -> bool:
    return any(cell[:1].isalpha() or cell[:1] == "#" for cell in row)


def _width(rows: list[list[str]]) -> int:
    """The commonest number of cells."""
    counts = Counter(len(row) for row in rows if any(row))
    return max(counts, key=lambda count: (counts[count], count), default=0)


def _no_titles(form: TableFormat, wanted: str, rows: list[list[str]]) -> InputError:
    width = _width(rows)
    for number, row in enumerate(rows, start=1):
        if len(row) >= width and any(row):
            found = f"row {number} has {some_of(map(repr, row), 8)}"
            return InputError(f"{form.file} needs a row of titles with {wanted}; {found}")
    return InputError(f"{form.file} is empty")


def _from_text(
    form: TableFormat, body: memoryview, delimiter: str, start: list[list[str]], first_row: int
) -> Cells:
    titles = start[0][: len(np.trim_zeros([len(title) for title in start[0]], "b"))]
    width = max(_width(start[1:]), len(titles))
    if delimiter == " ":
        lines = bytes(body).decode().split("\n")
        body = memoryview("\n".join("\t".join(_split(line, " ")) for line in lines).encode())
    mark = "\t" if delimiter == " " else delimiter
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = _split(row.text, mark)
        return "skip"

    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body if len(body) else b"\n")),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=mark,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException as error:
        raise InputError(f"{form.file} cannot be read as a table: {error}") from None
    _check_size(form, (table.num_rows + len(ragged)) * width)
    columns = table.columns
    rows = np.arange(first_row, first_row + table.num_rows + len(ragged), dtype=np.int32)
    short = []
    for number, cells in ragged.items():
        row = first_row + number - 1
        if any(cells[width:]) and row not in form.skip_rows:
            raise _too_long(form, row, len(cells), len(titles))
        if len(cells) < len(titles):
            short.append((row, len(cells)))
    if ragged:
        is_ragged = np.isin(np.arange(1, len(rows) + 1), list(ragged))
        order = np.argsort(np.argsort(is_ragged, kind="stable"))
        columns = [
            pa.chunked_array(
                [*column.chunks, [(cells[k:] or [""])[0] for cells in ragged.values()]], pa.string()
            ).take(order)
            for k, column in enumerate(columns)
        ]
    for column in columns[len(titles) :] if delimiter == "," else []:
        # Decimal commas in a file with commas between its columns.
        for index in pc.indices_nonzero(pc.utf8_is_digit(column)).to_pylist():
            if rows[index] not in form.skip_rows:
                raise _too_long(form, rows[index], width, len(titles))
    return Cells(titles, columns[: len(titles)], rows, delimiter, tuple(short))


def _too_long(form: TableFormat, row: int, count: int, titles: int) -> InputError:
    return InputError(
        f"{form.file}, row {row}: {count} values under {titles} titles. "
        "Mend the row, or list it in `skip_rows`."
    )


def _check_size(form: TableFormat, cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{form.file} has more than {MOST_CELLS:,} cells, which is the limit")


def _from_workbook(form: TableFormat, content: bytes, score: Score, wanted: str) -> Cells:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MOST_BYTES
        ):
            raise InputError(f"{form.file} unpacks to more than {MOST_BYTES:,} bytes, the limit")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
            for only in (True, False)
        )
        sheets = {sheet.title: sheet for sheet in values.worksheets}
        if form.sheet is not None:
            if form.sheet not in sheets:
                raise InputError(f"{form.file} has no sheet '{form.sheet}', only {some_of(sheets)}")
            sheets = {form.sheet: sheets[form.sheet]}
        starts = {name: list(islice(_rows(sheet), TITLE_ROWS)) for name, sheet in sheets.items()}
        fitting = [name for name, rows in starts.items() if _best_row(rows, score)[0]]
        if not fitting:
            raise _no_titles(form, wanted, next(iter(starts.values()), []))
        if len(fitting) > 1:
            raise InputError(f"{form.file}: the sheets {some_of(fitting)} all fit; set `sheet`")
        number = _best_row(starts[fitting[0]], score)[1]
        titles, rows = starts[fitting[0]][number], []
        for row in islice(_rows(sheets[fitting[0]]), number + 1, None):
            rows.append((row + [""] * len(titles))[: len(titles)])
            _check_size(form, len(rows) * len(titles))
        if any("" in row for row in rows):
            # A formula that no spreadsheet has worked out would pass for a gap.
            for row, typed in zip(
                rows, islice(_rows(formulas[fitting[0]]), number + 1, None), strict=True
            ):
                row[:] = [
                    cell or other
                    for cell, other in zip_longest(row, typed[: len(row)], fillvalue="")
                ]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{form.file} is no xlsx workbook that can be read: {error}") from None
    columns = [
        pa.chunked_array([[row[k] for row in rows]], pa.string()) for k in range(len(titles))
    ]
    return Cells(titles, columns, number + 2 + np.arange(len(rows), dtype=np.int32))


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
