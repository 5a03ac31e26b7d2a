"""A result as a notebook shows it: its short answer, its warnings and its main figure."""

import tempfile
from html import escape
from pathlib import Path
from typing import Any

from .pages import address


def shown(result: Any, figure: str) -> str:
    """HTML, with the `figure` that the result's `save` draws."""
    with tempfile.TemporaryDirectory() as folder:
        report, path = result.save(folder), Path(folder, figure)
        image = (
            f'<img src="{address(path.read_bytes())}" alt="{path.stem}">' if path.exists() else ""
        )
    text = repr(result)
    warnings = (each for each in report.get("warnings", ()) if each not in text)
    paragraphs = "".join(f"<p>Warning: {escape(each)}</p>" for each in warnings)
    return f"<pre><small>{escape(text)}</small></pre>{paragraphs}{image}"
