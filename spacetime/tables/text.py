"""The one place where a file's bytes become text."""

import codecs
from pathlib import Path

from ..runtime.errors import InputError, notice

MOST_BYTES = 2 * 10**9
# UTF-32's marks come first, because one of them begins like UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WINDOWS = "cp1252"


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is not a file")
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(f"{path} has {size:,} bytes; the limit is {MOST_BYTES:,}")
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def decode(path: Path, content: bytes, encoding: str | None = None) -> str:
    """The text, with all line ends as \\n."""
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    known = next(marked, encoding or _unmarked_utf16(content))
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{path}: there is no encoding '{encoding}'") from None
    except UnicodeDecodeError as error:
        if known:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, row {line}: this is not {known} text") from None
        # Digits and separators are alike in all code pages, so only names can come out wrong.
        notice(
            f"{path} is not UTF-8, and is read as {WINDOWS}; for a table, `encoding` changes that"
        )
        text = content.decode(WINDOWS, errors="replace")
    # DOS ends a file with Ctrl-Z, and a logger that lost power with zeros.
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:200]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    return None
