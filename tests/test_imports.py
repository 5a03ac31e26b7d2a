"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Each may import only from itself and from those before it. The first two stand alone.
ORDER = """
    forms solvers
    errors dates interruption krylov memory time_grid meshes series transport readings problem
    discrete forward iteration result_file analysis writing stored_result result guess inversion
    reading cli
"""


def imports():
    """Pairs of the importing and the imported part of the package."""
    for folder in ("forms", "solvers", "spacetime"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT / "spacetime" if folder == "spacetime" else ROOT).parts
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                    yield parts[0].removesuffix(".py"), node.module.split(".")[0]


def test_imports_point_one_way():
    order, pairs = ORDER.split(), set(imports())
    assert ("cli", "reading") in pairs
    assert [(a, b) for a, b in pairs if order.index(a) < order.index(b) or a in order[:2]] == []
