"""Names in scripts that Matplotlib's font lacks."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime.checks import some_of
from ..runtime.errors import notice

MISSING = r"Glyph (\d+) .*missing from|Matplotlib currently does not support \w+ natively"


@contextmanager
def missing_letters_told_once() -> Iterator[None]:
    """Matplotlib warns for each letter in each figure."""
    letters = dict[str, None]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", MISSING)
        yield
    for each in caught:
        if not (found := re.match(MISSING, str(each.message))):
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
        elif found[1]:
            letters[chr(int(found[1]))] = None
    if letters:
        notice(
            f"the figures' font lacks {some_of(map(repr, letters))}, which show as boxes there. "
            "The tables and the page's text have the names whole."
        )
