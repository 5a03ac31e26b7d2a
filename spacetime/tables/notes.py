"""The text around a table's values.

An entry, `key: value`, may state a unit, a zone or a scale. Any other note is never interpreted:
it is only searched for words that make a reader ask for a setting.
"""

import re
from collections.abc import Iterator
from functools import cached_property

from .cells import VALUE

NEXT_ENTRY = re.compile(r";|,(?= *\w[\w ]*[:=] )")
ENTRY = re.compile(r"(\w.*?)\s*(?:=|:\s|:(?!.*:\s))\s*(.+)")  # a key may have a colon too


class Notes:
    def __init__(self, rows: list[list[str]]) -> None:
        self._rows = rows

    @cached_property
    def lines(self) -> list[str]:
        """With each entry on its own."""
        parts = (part for line in self._joined() for part in NEXT_ENTRY.split(line))
        return [line for part in parts if (line := part.lstrip("#%/*! \t").strip("'\" \t"))]

    @cached_property
    def entries(self) -> list[tuple[str, str]]:
        found = (ENTRY.fullmatch(line) for line in self.lines)
        return [(each[1], each[2].strip("'\" ")) for each in found if each]

    def values(self, key: str) -> list[str]:
        """Of the entries whose keys have this pattern."""
        return [value for own, value in self.entries if re.fullmatch(key, own, re.IGNORECASE)]

    def having(self, pattern: str) -> list[str]:
        return [line for line in self.lines if re.search(pattern, line, re.IGNORECASE)]

    def _joined(self) -> Iterator[str]:
        rows = [row for row in self._rows if any(row)]
        while rows:
            row = rows.pop(0)
            first, *others = filter(None, row)
            are_keys = len(others) > 1 and not any(VALUE.match(c) or ":" in c for c in row)
            if are_keys and rows and len(rows[0]) == len(row) and sum(map(bool, rows[0])) > 2:
                yield from (f"{key}: {value}" for key, value in zip(row, rows.pop(0), strict=True))
            elif others and not re.search(r"[:=].", first):
                yield f"{first.rstrip(':= ')}: {', '.join(others)}"
            else:
                yield ", ".join([first, *others])
