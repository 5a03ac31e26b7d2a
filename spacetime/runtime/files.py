"""Writing a file so that no failure leaves half of it, and making JSON."""

import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np


@contextmanager
def written(path: Path, within: Path | None = None) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all, even if two runs write it at once.

    Until then it lies in its own folder, or `within` another on the same file system.
    """
    handle, name = tempfile.mkstemp(prefix=".unfinished-", dir=within or path.parent)
    try:
        with open(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(handle)
        os.chmod(name, path.parent.stat().st_mode & 0o666)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def to_json(content: Any, indent: int | None = None, is_exact: bool = False) -> str:
    """JSON has no NaN or infinity, so they become null, unless only we will read it back."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if is_dataclass(value):
            value = {each.name: getattr(value, each.name) for each in fields(value)}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        is_lost = isinstance(value, float) and not (is_exact or math.isfinite(value))
        return None if is_lost else value

    return json.dumps(plain(content), indent=indent, default=str)
