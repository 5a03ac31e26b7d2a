"""Reading only the new end of tables that grow.

A bookmark says that the rows between a file's head and some row are all earlier than a time, and
has a checksum of the bytes up to that row.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError, NoRows, notice
from ...tables.following import Reader, reader
from ...tables.table_format import TableFormat
from ...tables.text import decode, read_bytes
from .aside import SetAside, without_padding


class Bookmark(NamedTuple):
    head_rows: int  # the titles, and whatever else stands above the values
    head_bytes: int
    rows: int  # that are passed over, with the head
    bytes: int
    checksum: int


@dataclass
class _File:
    head: bytes
    tail: bytes
    mark: Bookmark
    readings: list[tuple[np.ndarray, Any]] = field(default_factory=list)  # rows, with their times
    path: Path = Path()


class Followed(Reader):
    """With `is_live`, a last line that has no end yet is left for later."""

    def __init__(
        self, bookmarks: Mapping[str, Sequence[int]], is_live: bool, aside: SetAside | None
    ) -> None:
        self.aside = aside
        self._given = {name: Bookmark(*each) for name, each in bookmarks.items()}
        self._is_live, self._files = is_live, dict[str, _File]()

    @property
    def is_complete(self) -> bool:
        """Whether each file that has a bookmark is still one of the case's."""
        return self._given.keys() <= self._files.keys()

    def text(self, form: TableFormat) -> tuple[bytes, int]:
        content, skipped = self._excerpt(form) if form.grows else super().text(form)
        if self.aside and form.is_of_watch:
            content = self.aside.without_rows(form.file, content, skipped)
        return content, skipped

    def cells_aside(self, form: TableFormat) -> dict[int, list[int]]:
        return self.aside.cells(form.file) if self.aside and form.is_of_watch else {}

    def _excerpt(self, form: TableFormat) -> tuple[bytes, int]:
        """A file is read once, so that all who look at it see the same."""
        if (name := str(form.file.resolve())) not in self._files:
            self._files[name] = self._opened(form, self._given.get(name, Bookmark(0, 0, 0, 0, 0)))
        own = self._files[name]
        if own.mark.bytes and not own.tail.strip():
            raise NoRows(f"{form.file} has no new rows", is_expected=True)
        content = own.head + own.tail
        if self._is_live and b"\0" in own.tail and not is_wide(content):
            content = without_padding(content)
        return decode(
            form.file, content, form.encoding
        ).encode(), own.mark.rows - own.mark.head_rows

    def note_times(self, form: TableFormat, rows: np.ndarray, times: Any) -> None:
        if own := self._files.get(str(form.file.resolve())):
            own.readings.append((rows, times))
            own.path = form.file

    def times(self) -> Iterator[tuple[Path, np.ndarray, Any]]:
        """The files that were read, each with rows and their times."""
        return ((own.path, *each) for own in self._files.values() for each in own.readings)

    def bookmarks(self, convert: Callable[[Any], np.ndarray], time: float) -> dict[str, Bookmark]:
        """For the rows from `time` on. `convert` puts the noted times onto its axis."""
        marks = {}
        for name, own in self._files.items():
            mark, tail = own.mark, own.tail
            if (
                own.readings
                and not is_wide(own.head + tail[:200])
                and tail.count(b"\r") == tail.count(b"\r\n")
            ):
                ends = np.append(0, 1 + np.flatnonzero(np.frombuffer(tail, np.uint8) == ord("\n")))
                if not mark.bytes:
                    head = int(min(rows[0] for rows, _ in own.readings)) - 1
                    mark = mark._replace(head_rows=head, head_bytes=int(ends[head]))
                wanted = [rows[convert(times) >= time] for rows, times in own.readings]
                first = np.concatenate(wanted).min(initial=mark.rows + len(ends))
                size = int(ends[first - 1 - mark.rows])
                checksum = zlib.crc32(memoryview(tail)[:size], mark.checksum)
                mark = Bookmark(*mark[:2], int(first) - 1, mark.bytes + size, checksum)
            if mark.bytes:
                marks[name] = mark
        return marks

    def _opened(self, form: TableFormat, mark: Bookmark) -> _File:
        content = read_bytes(form.file)
        if (
            len(content) < mark.bytes
            or zlib.crc32(memoryview(content)[: mark.bytes]) != mark.checksum
        ):
            raise InputError(f"earlier rows of {form.file} have changed")
        tail = content[mark.bytes :]
        if self._is_live and form.is_newest:
            width = 2 if is_wide(content) else 1
            end = -(-(max(tail.rfind(b"\n"), tail.rfind(b"\r")) + 1) // width) * width
            if tail[end:].strip(b" \t\x1a\0"):
                notice(f"the last line of {form.file} has no line end yet, and is left for later")
            tail = tail[:end]
        return _File(content[: mark.head_bytes], tail, mark)


@contextmanager
def following(
    bookmarks: Mapping[str, Sequence[int]] = {},
    is_live: bool = False,
    aside: SetAside | None = None,
) -> Iterator[Followed]:
    """Tables that grow are read from their bookmarks meanwhile."""
    token = reader.set(followed := Followed(bookmarks, is_live, aside))
    try:
        yield followed
    finally:
        reader.reset(token)


def is_wide(content: bytes) -> bool:
    """Whether it is UTF-16."""
    return b"\0" in content[:8]
