"""How a watch has tables read: only their new ends, and without the rows that it has set aside."""

from contextvars import ContextVar
from typing import Any

import numpy as np

from .table_format import TableFormat
from .text import decode, read_bytes


class Reader:
    """This one gives all of each file."""

    def text(self, form: TableFormat) -> tuple[bytes, int]:
        """In UTF-8, with the number of rows that are passed over below the titles."""
        return decode(form.file, read_bytes(form.file), form.encoding).encode(), 0

    def cells_aside(self, form: TableFormat) -> dict[int, list[int]]:
        """By column, the rows whose cells count as gaps."""
        return {}

    def note_times(self, form: TableFormat, rows: np.ndarray, times: Any) -> None:
        """Learns of each table's times."""


reader = ContextVar("reader", default=Reader())  # noqa: B039
