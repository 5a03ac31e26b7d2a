"""The cells of a text file, such as CSV."""

import csv
import io
import re
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..runtime.errors import BadRows, InputError
from .cells import TITLE_ROWS, Cells, Score, best_row, check_size, no_titles, titles_of, usual_width
from .following import reader
from .table_format import TableFormat

DELIMITERS = ",;\t| "
MOST_LINES = 200  # of a row of titles


def delimited_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    content, skipped = reader.get().text(form)
    start = [line.decode() for line in islice(io.BytesIO(content), TITLE_ROWS)]
    records = [_record(start[k : k + MOST_LINES]) for k in range(len(start))]
    split = {mark: [_split("".join(lines), mark) for lines in records] for mark in DELIMITERS}
    best = {mark: best_row(form, rows, score) for mark, rows in split.items()}
    # Spaces also stand within titles, so they separate columns only if nothing else does.
    mark = max(
        DELIMITERS, key=lambda mark: min(best[mark][0], 0.5) if mark == " " else best[mark][0]
    )
    if not best[mark][0]:
        raise no_titles(
            form, wanted, max((split[mark] for mark in DELIMITERS[:3]), key=usual_width)
        )
    number, top = best[mark][1], split[mark]
    titles, has_titles = titles_of(form, top[number])
    head = number + len(records[number]) if has_titles else number
    above = [[line.strip()] for line in start[:number]] if mark == " " else top[:number]
    if titles[0].startswith("#"):
        # Titles in a comment are typed freely, and need not have the values' delimiter.
        if (titles[0], mark) == ("#", " ") and usual_width(top[head:]) < len(titles):
            titles = titles[1:]
        fitting = [each for each in DELIMITERS if usual_width(split[each][head:]) == len(titles)]
        mark = fitting[0] if fitting and mark not in fitting else mark
    body = memoryview(content)[sum(len(line.encode()) for line in start[:head]) :]
    cells = _from_text(form, body, mark, [titles, *split[mark][head:]], head + 1 + skipped)
    return replace(cells, above=above)


def _record(lines: list[str]) -> list[str]:
    """Those that make one row with the first, since a quoted title may have line breaks."""
    quotes = accumulate(line.count('"') for line in lines)
    return lines[: next((k for k, count in enumerate(quotes, start=1) if count % 2 == 0), 1)]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        line = line.strip(" \n")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    except csv.Error:
        return []


def _from_text(
    form: TableFormat, body: memoryview, delimiter: str, start: list[list[str]], first_row: int
) -> Cells:
    """`start` has the titles, and the first rows."""
    titles = start[0][: len(np.trim_zeros([len(title) for title in start[0]], "b"))]
    width = max(usual_width(start[1:]), len(titles))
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
    check_size(form, (table.num_rows + len(ragged)) * width)
    columns = table.columns
    rows = np.arange(first_row, first_row + table.num_rows + len(ragged), dtype=np.int32)
    line_ends = cast(bytes, body.obj).count(b"\n", -len(body))
    if line_ends + (body[-1:] != b"\n") > len(rows):
        _check_quotes(form, bytes(body).decode(), mark, first_row, len(titles))
    by_row = {first_row + number - 1: cells for number, cells in ragged.items()}
    long = [
        row for row, cells in by_row.items() if any(cells[width:]) and row not in form.skip_rows
    ]
    if long:
        raise _too_long(form, long, len(by_row[long[0]]), len(titles), len(rows))
    short = [(row, len(cells)) for row, cells in by_row.items() if len(cells) < len(titles)]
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
        long = rows[pc.indices_nonzero(pc.utf8_is_digit(column)).to_pylist()].tolist()
        if long := [row for row in long if row not in form.skip_rows]:
            raise _too_long(form, long, width, len(titles), len(rows))
    return Cells(titles, columns[: len(titles)], rows, [], delimiter, tuple(short))


def _too_long(form: TableFormat, rows: list[int], count: int, titles: int, total: int) -> BadRows:
    message = (
        f"{form.file}, row {rows[0]}: {count} values under {titles} titles. "
        "Mend the row, or list it in `skip_rows`."
    )
    return BadRows(message, form.file, rows, share=len(rows) / total)


def _check_quotes(form: TableFormat, body: str, delimiter: str, first_row: int, width: int) -> None:
    """A note may span lines. A stray quote, or a ditto mark, would swallow whole rows."""
    lines, row = csv.reader(io.StringIO(body), delimiter=delimiter), first_row
    try:
        for cells in lines:
            inner = [line for cell in cells for line in cell.split("\n")[1:]]
            if any(
                line.count(delimiter) >= max(width - 2, 1) and re.search(r"\d", line)
                for line in inner
            ):
                break
            row = first_row + lines.line_num
        else:
            return
    except csv.Error:  # a cell beyond any length
        pass
    raise BadRows(
        f"{form.file}, row {row}: a quote opens here, and takes the rows below it for one cell. "
        "Close it or remove it.",
        form.file,
        [row],
    )
