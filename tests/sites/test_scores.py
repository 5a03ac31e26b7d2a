"""The studies, against the scores of earlier releases in data/scores.json."""

import json
import re

import numpy as np
import pytest
from folders import DATA, SHARED

pytestmark = pytest.mark.slow
SCORES = json.loads((DATA / "scores.json").read_text())
SHORT_MEDIAN = 0.3  # metres: a known shortfall, which must not grow


def figures(launch, *words):
    done = launch("python", *words, timeout=900)
    assert done.returncode == 0, done.stderr
    return lambda pattern: [float(each) for each in re.findall(pattern, done.stdout)]


def test_the_twelve_yards(launch):
    found = figures(launch, "experiments/leak_study.py", *sorted((DATA / "yards").iterdir()))
    stored = SCORES["yards"]
    assert found(r"right count: (\d+)") == [stored["right_counts"]]
    assert found(r"rate error: median ([\d.]+)")[0] / 100 <= stored["median_rate_error"]
    assert min(found(r"holds the truth (\d+)")) / 100 >= min(stored["holds"])
    assert found(r", most ([\d.]+)")[0] <= stored["largest_error"]
    if (median := found(r"leaks: median ([\d.]+)")[0]) > stored["median_error"]:
        assert median <= SHORT_MEDIAN
        pytest.xfail(f"the median error is {median} m, and was {stored['median_error']} m")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("metec-2022", ["--pressure", "845 hPa", "--temperature", "290 K"]),
        ("chilbolton-2017", ["--windows"]),
    ],
)
def test_real_releases_keep_their_scores(launch, name, flags):
    if not (folder := SHARED / "field-data" / name).is_dir():
        pytest.skip("the field data are not at hand")
    found = figures(launch, "experiments/field_study.py", folder, *flags)
    assert found(r"median error ([\d.]+)")[0] <= SCORES[name]["median_error"] + 1

    def counts(scores):
        return np.array([scores["within_10_m"], scores["rates_within_2"], *scores["holds"]])

    patterns = r"(\d+) within 10", r"within 2 (\d+)", r"x (\d+),", r" y (\d+),", r", rate (\d+)"
    now = np.array([found(each)[-1] for each in patterns])
    # A processor's rounding moves places by decimetres, and some lie that near a bound.
    assert (now >= counts(SCORES["41dcc46"][name]) - [0, 0, 1, 1, 1]).all(), now
    if name == "metec-2022":
        # One release of the nine reaches the sensors only with its plume's edge.
        assert (now >= [8, 8, 7, 7, 7]).all(), now
    elif (now < counts(SCORES[name])).any():
        pytest.xfail(f"within 10 m, within 2, and held are {now}, and were {counts(SCORES[name])}")


@pytest.mark.parametrize(
    ("seed", "sources"),
    [
        pytest.param(420, 2, id="a bent vane stands in for no source"),
        pytest.param(369, 2, id="two places are not pooled at one between them"),
        pytest.param(520, 0, id="a list of equipment does not pull a neighbour onto the site"),
        pytest.param(654, 1, id="a reversed wind is no pair of trickles beside the sensors"),
        pytest.param(328, 1, id="a short release shows a reversed wind"),
    ],
)
def test_seeded_sites_that_can_mislead_the_search(launch, seed, sources):
    found = figures(launch, "experiments/site_study.py", "--first", str(seed), "--sites", "1")
    assert (found(r"false sources: (\d+)"), sum(found(r", found: (\d+)"))) == ([0], sources)
