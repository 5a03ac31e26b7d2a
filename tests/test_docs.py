import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import spacetime
from spacetime.case import sensors as case_sensors

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_api_examples_run_and_find_the_leak(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, *others = blocks("python-api.md", "python")
    names = {}
    exec(first, names)
    peak = names["mesh"].coordinates.dat.data_ro[names["result"].source[:, 8].argmax()]
    assert peak.tolist() == [1, 0.5, 0.5]
    assert (tmp_path / "results/result.h5").exists()
    for block in others:
        exec(block, names)
    assert names["result"].converged
    assert names["stored"].source.shape == (17 * 9 * 9, 17)


@pytest.mark.slow
def test_the_tutorial_runs_and_follows_the_leak(launch, tmp_path):
    (tmp_path / "run").symlink_to(ROOT / "run")
    script = "".join([*blocks("tutorial.md", "sh"), *blocks("site-tutorial.md", "sh")])
    done = launch("bash", "-ec", f'cd "$0"\n{script}', tmp_path, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")

    def main_track(folder):
        tracks = np.genfromtxt(tmp_path / folder / "tracks.csv", delimiter=",", names=True)
        return tracks[tracks["track"] == 1]

    leak = np.genfromtxt(tmp_path / "yard/leaks/leaks.csv", delimiter=",", names=True)
    assert 4 < leak["z_low"] < 5 < leak["z_high"] < 6
    [alert] = map(json.loads, (tmp_path / "site/results/alerts.jsonl").read_text().splitlines())
    assert (alert["kind"], alert["equipment"]) == ("started", "wellhead")
    report = json.loads((tmp_path / "site/results/report.json").read_text())
    assert report["amount_low"] < 4320 < report["amount_high"]
    track = main_track("yard/results")
    assert len((tmp_path / "yard/results/tracks.csv").read_text().splitlines()) == len(track) + 1
    x, y = track["x"] - 10 - track["time"] / 30, track["y"] - 8 - track["time"] / 75
    assert np.median(np.hypot(x, y)) < 2
    track = main_track("yard/planned")
    assert np.median(np.hypot(track["x"] - 25, track["y"] - 14)) < 2


@pytest.mark.parametrize("name", spacetime.__all__)
def test_every_public_name_is_in_the_reference_and_explains_its_arguments(name):
    assert f":: spacetime.{name}\n" in (DOCS / "reference.md").read_text()
    found = getattr(spacetime, name)
    text = inspect.getdoc(found)
    if "Attributes\n" in text or name.endswith(("PC", "InputError", "Interrupted", "StoredResult")):
        return  # users do not call these
    explained = ", ".join(re.findall(r"^(\S.*) : ", text, re.M)).split(", ")
    assert [each for each in inspect.signature(found).parameters if each not in explained] == []


def test_every_key_of_the_sensors_is_documented():
    pages = (DOCS / "case-file.md").read_text() + (DOCS / "tables.md").read_text()
    assert [key for key in case_sensors.KEYS if f"`{key}`" not in pages] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.rglob("*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page
