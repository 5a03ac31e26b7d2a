"""Programs that were written against a release. Their copies in data/released never change."""

import json
import re

import numpy as np
import pytest
from folders import DATA

import spacetime

RELEASED = DATA / "released"
PAGE = (RELEASED / "python-api.md").read_text()


def attributes_under(heading):
    rows = PAGE.partition(heading)[2].partition("\n\n")[0].splitlines()[2:]
    return [name for row in rows for name in re.findall(r"`(\w+)", row.split("|")[1])]


def test_the_released_examples_run_and_results_keep_their_attributes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, names)
    stored = names["stored"]
    assert stored.vertices[stored.source[:, 8].argmax()].tolist() == [1, 0.5, 0.5]
    listed = attributes_under("| On a `Result`") + attributes_under("| On a `StoredResult`")
    assert {"save", "volumes", "tracks", "report"} <= set(listed)
    for result in (names["result"], stored):
        assert [name for name in listed if not hasattr(result, name)] == []
        assert result.relative_error(2 * result.source) == pytest.approx(0.5)
        assert json.loads(json.dumps(result.report))["converged"]
    assert np.isfinite(spacetime.load("results").norm(stored.source))


def test_the_released_demo_runs_with_the_papers_preconditioner(launch, tmp_path):
    words = "--vertices 9 --sensors 7 --data-refinement 1 --no-plots -ksp_view"
    words += " -pc_python_type spacetime.SchwarzPC"
    done = launch("python", RELEASED / "example1.py", *words.split(), "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "spacetime.SchwarzPC" in done.stdout
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["converged"]
    assert report["relative_error"] < 0.5
