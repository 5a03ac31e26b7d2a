"""Finding elements that name a node which their Gmsh file lacks.

PETSc looks such a number up in memory that is not its own, and may crash or take any other node.
"""

from collections.abc import Iterator
from itertools import islice

Lines = Iterator[list[bytes]]


def missing_node(content: bytes, version: str) -> int | None:
    """The lowest such node of a text mesh. Any other fault is left for PETSc to explain."""
    nodes, elements = _lines(content, b"Nodes"), _lines(content, b"Elements")
    try:
        if version == "2.2":
            known = {int(line[0]) for line in islice(nodes, 1, None)}
            rows = (line[3 + int(line[2]) :] for line in islice(elements, 1, None))
        else:
            known = {int(line[0]) for block in _blocks(nodes, parts=2) for line in block}
            rows = (line[1:] for block in _blocks(elements, parts=1) for line in block)
        used = {int(node) for row in rows for node in row}
    except (ValueError, IndexError):
        return None
    return min(used - known, default=None) if known else None


def _lines(content: bytes, section: bytes) -> Lines:
    text = content.partition(b"$" + section)[2].partition(b"$End" + section)[0]
    return filter(None, map(bytes.split, text.splitlines()))


def _blocks(lines: Lines, parts: int) -> Iterator[list[list[bytes]]]:
    """The first part of each block of format 4.1. Nodes have two: numbers, then positions."""
    next(lines, None)
    for header in lines:
        count = int(header[3])
        yield list(islice(lines, parts * count))[:count]
