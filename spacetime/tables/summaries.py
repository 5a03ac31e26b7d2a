"""What was understood of each table, for `spacetime check`, and what was assumed."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ..runtime.errors import notice

_recording: ContextVar["Recording"] = ContextVar("recording")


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
        _recording.get(Recording()).tables.append(self)


@dataclass
class Recording:
    tables: list[Summary] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)


def assume(sentence: str) -> None:
    """A notice that a result must repeat."""
    if sentence not in (assumed := _recording.get(Recording()).assumed):
        assumed.append(sentence)
        notice(sentence)


@contextmanager
def recording() -> Iterator[Recording]:
    """Collects what is read meanwhile."""
    token = _recording.set(Recording())
    try:
        yield _recording.get()
    finally:
        _recording.reset(token)
