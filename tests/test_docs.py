import re
from pathlib import Path

import spacetime

DOCS = Path(__file__).parent.parent / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_api_examples_run_and_find_the_leak(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = blocks("python-api.md", "python")
    names = {}
    exec(first, names)
    peak = names["mesh"].coordinates.dat.data_ro[names["result"].source[:, 8].argmax()]
    assert peak.tolist() == [1, 0.5, 0.5]
    assert (tmp_path / "results/result.h5").exists()
    exec(second, names)
    assert names["result"].converged


def test_every_public_name_is_documented():
    page = (DOCS / "python-api.md").read_text()
    assert [name for name in spacetime.__all__ if f"`{name}" not in page] == []
