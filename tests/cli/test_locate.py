import csv
import json
import re
import shutil
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest
from folders import DATA, ROOM

import spacetime

YARD = DATA / "yards/01"
TITLES = "leak,start,end,x,y,z,rate,x_low,x_high,y_low,y_high,z_low,z_high,rate_low,rate_high"
TITLES += ",source,equipment,amount,amount_low,amount_high,id,ongoing,kind\n"


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def succeed(launch, *words, **settings):
    done = launch("spacetime", *words, **settings)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.slow
def test_a_moving_leak_is_followed_alike_on_one_and_two_ranks(launch, tmp_path):
    for ranks in (1, 2):
        words = "--out", tmp_path / str(ranks), "--no-plots"
        printed = succeed(launch, "locate", YARD / "case.toml", *words, ranks=ranks)
        assert printed.count("A leak was found at 1 place") == 1
    one, two = (table(tmp_path / name / "leaks.csv") for name in "12")
    np.testing.assert_allclose(one.tolist(), two.tolist(), rtol=1e-3)
    track, truth = table(tmp_path / "1/tracks.csv"), table(YARD / "truth.csv")
    assert track["time"].tolist() == truth["time"].tolist()
    assert np.median(np.sqrt(sum((track[axis] - truth[axis]) ** 2 for axis in "xyz"))) < 0.7
    assert one["rate_low"] < 25.77 < one["rate_high"]


@pytest.mark.slow
def test_an_empty_yard_gives_titles_and_a_map(launch, tmp_path):
    printed = succeed(launch, "locate", DATA / "yards/05/case.toml", "--out", tmp_path)
    assert "No leak was found.\nA steady leak would have been found from a rate of" in printed
    assert (tmp_path / "leaks.csv").read_text() == TITLES
    assert (tmp_path / "detection.png").exists()
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["format"], report["leaks"], report["status"]) == (1, 0, "clear")
    assert min(report["seconds"]["total"], report["peak_memory_mb"]) > 0


@pytest.mark.slow
def test_the_leak_in_the_room_is_found_within_a_cell(launch, tmp_path):
    succeed(launch, "locate", ROOM / "case.toml", "--out", tmp_path, "--no-plots")
    stored = spacetime.load(tmp_path)
    edges = stored.vertices[stored.cells[:, 1]] - stored.vertices[stored.cells[:, 0]]
    track = stored.tracks
    misses = np.linalg.norm(
        [track["x"] - 1.5 - track["time"] / 24, track["y"] - 0.9, track["z"] - 1], axis=0
    )
    assert len(stored.table) == 1
    assert np.median(misses) < np.median(np.linalg.norm(edges, axis=1))


@pytest.mark.slow
def test_dates_a_period_and_candidates_and_the_page_drawn_again(launch, tmp_path):
    shutil.copytree(YARD, tmp_path, dirs_exist_ok=True)
    origin = 'origin = "2024-05-31T14:00:00Z"'
    text = (
        (YARD / "case.toml").read_text().replace("start = 0\nend = 300\nsteps = 30", "steps = 15")
    )
    text = text.replace('"wind.csv"', f'"wind.csv", {origin}').replace(
        "[sensors]", f"[sensors]\n{origin}"
    )
    (tmp_path / "case.toml").write_text(
        f'{text}\n[leaks]\ncandidates = "kit.csv"\nregion = "z < 7"\n'
    )
    (tmp_path / "kit.csv").write_text("name,x,y,z\n=<b>$x^$,21.3,15.7,4.1\npump,35,10,1\n")
    out = tmp_path / "out"
    succeed(launch, "locate", tmp_path / "case.toml", "--out", out, "--end", "2024-05-31T14:02:30Z")
    [leak] = csv.DictReader((out / "leaks.csv").read_text().splitlines())
    assert datetime.fromisoformat(leak["end"]) - datetime(2024, 5, 31, 14, tzinfo=UTC) == timedelta(
        seconds=150
    )
    assert (out / "candidates.csv").read_text().splitlines()[1].startswith("1,'=<b>$x^$,0.9")
    page = (out / "report.html").read_text()
    assert "=&lt;b&gt;$x^$" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"data:"}

    succeed(launch, "plot", out, "--out", tmp_path / "again")
    for name in ("report.html", "leaks.csv", "tracks.csv", "rates.csv", "candidates.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (out / name).read_bytes()


@pytest.mark.parametrize(
    ("words", "leaks", "message"),
    [
        (["--start", "noon"], "", "--start must be a number or a date"),
        (["--start", "400"], "", "the end time must be above 400"),
        ([], "moving = 1", r"\[leaks\]: moving must be"),
    ],
)
def test_bad_input_ends_with_status_2(launch, tmp_path, words, leaks, message):
    shutil.copytree(YARD, tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.toml").write_text(f"{(YARD / 'case.toml').read_text()}\n[leaks]\n{leaks}\n")
    done = launch("spacetime", "locate", tmp_path / "case.toml", "--out", tmp_path / "out", *words)
    assert done.returncode == 2
    assert re.search(message, done.stderr)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_invert_says_when_locate_would_do_better(launch, tmp_path):
    printed = succeed(launch, "invert", YARD / "case.toml", "--out", tmp_path, "--no-plots")
    share = json.loads((tmp_path / "report.json").read_text())["unseen_share"]
    assert re.search(f"warning: {share:.0%} of the source lies .* spacetime locate", printed)


def test_leaks_of_format_1_open_whole(tmp_path):
    """The file must never be made again: it stands for those that users have."""
    stored = spacetime.load(DATA / "leaks-format-1.h5")
    with h5py.File(DATA / "leaks-format-1.h5") as file:
        assert file.attrs["format"] == 1
        for name in set(file) - {"sensors", "candidate_names"}:
            np.testing.assert_array_equal(getattr(stored, name), file[name])
        np.testing.assert_array_equal(stored.sensors.measured, file["sensors/measured"])
    assert (stored.report["leaks"], stored.candidate_names) == (1, ["tank"])
    stored.save(tmp_path)
    assert "A leak was found at 1 place" in (tmp_path / "report.html").read_text()
    assert spacetime.load(tmp_path).table.tolist() == stored.table.tolist()
