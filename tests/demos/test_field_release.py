import csv
import math
import shutil

import pytest
from folders import SHARED

METEC = SHARED / "field-data/metec-2022"


@pytest.mark.skipif(not METEC.is_dir(), reason="the METEC data are not at hand")
@pytest.mark.slow
def test_a_real_release_is_found_from_its_window_alone(launch, tmp_path):
    with (METEC / "releases.csv").open() as file:
        truth = list(csv.DictReader(file))[1]
    for name in ("sensors.csv", "ch4_ppm.csv", "wind.csv"):
        shutil.copy(METEC / name, tmp_path)
    (tmp_path / "releases.csv").write_text(f"start,end\n{truth['start']},{truth['end']}\n")
    done = launch("python", "demos/field_release.py", tmp_path, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "estimates.csv").open() as file:
        [found] = csv.DictReader(file)
    assert list(found) == ["start", "end", "x", "y", "rate_g_s"]
    assert math.dist(*([float(row[axis]) for axis in "xy"] for row in (found, truth))) < 15
    assert 0.5 < float(found["rate_g_s"]) / float(truth["rate_g_s"]) < 2
    assert (tmp_path / "map.png").exists()


def test_scoring_counts_a_missing_estimate_as_a_miss(launch, tmp_path):
    titles = "start,end,x,y,rate_g_s\n"
    (tmp_path / "true.csv").write_text(titles + "a,b,0,0,1\nc,d,0,0,1\ne,f,0,0,1\n")
    (tmp_path / "found.csv").write_text(titles + "a,b,9,12,0.5\nc,d,16,0,3\n")
    done = launch(
        "python", "demos/score_releases.py", tmp_path / "true.csv", tmp_path / "found.csv"
    )
    assert "Of 3: 1 within 15 m, 1 within a factor of 2; the worst factor is inf" in done.stdout
