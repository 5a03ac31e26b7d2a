"""What was understood of each table, for `spacetime check`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

_recorded: ContextVar[list["Summary"]] = ContextVar("summaries")


@dataclass(eq=False)
class Summary:
    file: Path
    rows: int = 0
    span: str = ""
    zone: str = ""
    units: dict[str, str] = field(default_factory=dict)  # by title
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # as the file has them
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by cause
    non_detects: Counter[str] = field(default_factory=Counter)  # cells, by title
    below_limit: str | None = None  # what they count as

    def record(self) -> None:
        _recorded.get([]).append(self)


@contextmanager
def recording() -> Iterator[list[Summary]]:
    """Collects the summaries of the tables that are read meanwhile."""
    token = _recorded.set([])
    try:
        yield _recorded.get()
    finally:
        _recorded.reset(token)
