"""The one place where a file's bytes become text."""

from pathlib import Path

import chardet

from ..runtime.errors import InputError, notice

MOST_BYTES = 2 * 10**9
# Digits and separators are alike in all code pages, so a wrong one can only garble names.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
# DOS ends a file with Ctrl-Z, and a logger that lost power with zeros.
PADDING = "\x1a\0"


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        is_file, size = path.is_file(), path.stat().st_size
        if is_file and size <= MOST_BYTES:
            with path.open("rb") as file:
                return file.read(count)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    cause = f"it has {size:,} bytes; the limit is {MOST_BYTES:,}" if is_file else "it is not a file"
    raise InputError(f"cannot read {path}: {cause}")


def decode(path: Path, content: bytes, encoding: str | None = None) -> str:
    """The text, with all line ends as \\n."""
    unpadded = content.rstrip(PADDING.encode())
    name = (
        encoding
        or chardet.detect(unpadded, include_encodings=ENCODINGS, max_bytes=len(content) + 1)[
            "encoding"
        ]
    )
    try:
        text = content.decode(name or "utf-8").rstrip(PADDING).removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read as text ({error}); set its `encoding`") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    if not encoding and name == "Windows-1252" and not text.isascii():
        notice(f"{path} is not UTF-8, and is read as {name}; for a table, `encoding` changes that")
    return text.replace("\r\n", "\n").replace("\r", "\n")
