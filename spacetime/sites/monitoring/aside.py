"""What a watch leaves out of its loggers' tables, so that one bad row does not stop it."""

import re
from collections import defaultdict
from pathlib import Path

from ...runtime.errors import BadRows

MOST_TRIES = 100  # readings of the tables, each of which finds faults of one kind


class SetAside:
    """Rows are blanked, so the others keep their numbers."""

    def __init__(self) -> None:
        self._rows = defaultdict[Path, set[int]](set)
        self._cells = defaultdict[Path, set[tuple[int, int]]](set)
        self.faults: list[BadRows] = []
        self.files: set[Path] = set()  # from which rows may be set aside

    def add(self, fault: BadRows) -> bool:
        """False if setting aside is no cure."""
        if fault.file not in self.files:
            return False
        rows, cells = self._rows[fault.file], self._cells[fault.file]
        before = len(rows) + len(cells)
        if fault.columns:
            cells.update(zip(fault.rows, fault.columns, strict=True))
        else:
            rows.update(fault.rows)
        self.faults.append(fault)
        return len(rows) + len(cells) > before and len(self.faults) < MOST_TRIES

    def without_rows(self, file: Path, content: bytes, skipped: int) -> bytes:
        """`content` lacks so many of the file's rows below its titles."""
        self.files.add(file)
        if not (rows := self._rows[file]):
            return content
        lines = enumerate(content.split(b"\n"), start=1 + skipped)
        return b"\n".join(b"" if row in rows else line for row, line in lines)

    def cells(self, file: Path) -> dict[int, list[int]]:
        """By column, the rows."""
        self.files.add(file)
        found = defaultdict(list)
        for row, column in self._cells[file]:
            found[column].append(row)
        return found

    @property
    def sentences(self) -> list[str]:
        return [
            f"{len(each.rows):,} {'cell' if each.columns else 'row'}(s) are set aside: {each}"
            for each in self.faults
        ]


def without_padding(content: bytes) -> bytes:
    """A logger that lost power leaves NULs. Those within a line hide how much of it is lost, so
    they become a mark that no row can be read with."""
    return re.sub(rb"\0+", b"\x7f", re.sub(rb"(?m)^\0+", b"", content))
