"""A reading is a mean over its own period, and says nothing of the time between samples."""

import re
from datetime import timedelta

import numpy as np
import puffs
import pytest
from folders import SHARED

import spacetime
from spacetime.case.file import read_case
from spacetime.discrete.step_means import StepMeans
from spacetime.sites.screening.instruments import screened
from spacetime.sites.screening.open_record import _triggers

LEAK = (-18, 9, 1.5, 2.0, 0, 720)
GRASS = SHARED / "field-data/prairie-grass-1956"


def write_means(folder, wind, ppm, starts, minutes, stamp, **keys):
    """Means over so many minutes from each start, whose times are `stamp` minutes later."""
    case = puffs.write_site(folder, wind, ppm)
    rows = [
        [
            f"{puffs.START + timedelta(minutes=k + stamp - 0.5):%Y-%m-%dT%H:%M:%SZ}",
            *ppm[k : k + minutes].mean(axis=0).round(3),
        ]
        for k in starts
    ]
    names = [f"S{k + 1}" for k in range(ppm.shape[1])]
    puffs.write_table(folder / "readings.csv", ["time", *names], rows)
    stated = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    case.write_text(puffs.CASE.replace("[leaks]", f"{stated}[leaks]"))
    return case


@pytest.fixture(scope="module")
def air():
    wind, ppm = puffs.site([LEAK], 720)
    return wind, puffs.with_backgrounds(ppm)


def test_it_makes_no_difference_where_in_its_period_a_reading_is_stamped(air, tmp_path):
    found = []
    for stamped, stamp in (("start", 0), ("middle", 10), ("end", 20)):
        keys = {"period": "20 min", "stamped": stamped}
        leaks = spacetime.locate_site(
            write_means(tmp_path, *air, range(0, 720, 20), 20, stamp, **keys)
        )
        found.append(leaks.table[["x", "y", "rate"]].tolist())
    assert found[0] == found[1] == found[2]
    [(x, y, rate)] = found[0]
    assert np.hypot(x - LEAK[0], y - LEAK[1]) < 5
    assert rate == pytest.approx(LEAK[3], rel=0.4)


def test_a_wind_from_the_same_logger_is_stamped_alike(air, tmp_path):
    case = write_means(tmp_path, *air, range(0, 720, 20), 20, 20, period=1200, stamped="end")
    stamps = [line.split(",")[0] for line in (tmp_path / "readings.csv").read_text().split()[1:]]
    puffs.write_table(tmp_path / "wind.csv", ["time", "u", "v"], ([s, 2, 1] for s in stamps))
    read = read_case(case)
    np.testing.assert_array_equal(read.outdoors.wind.times, read.readings.times)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"stamped": "end"}, "needs a `period`"),
        ({"period": "10 kg"}, "period must be a number and a unit"),
        ({"period": 0}, "period"),
        ({"period": 600, "stamped": "last"}, "stamped"),
    ],
)
def test_a_period_that_cannot_be_is_refused(air, tmp_path, keys, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        read_case(write_means(tmp_path, *air, range(0, 720, 20), 20, 0, **keys))


@pytest.mark.parametrize("keys", [{"period": "10 min"}, {}])
def test_a_leak_need_not_last_between_two_visits(tmp_path, keys):
    starts = [0, 170, 420, 530, 900, 1100, 1380]
    wind, ppm = puffs.site([(*LEAK[:4], k - 2, k + 10) for k in starts], 1400)
    case = write_means(tmp_path, wind, puffs.with_backgrounds(ppm), starts, 10, 5, **keys)
    report = spacetime.locate_site(case).report
    assert report["status"] == "leaks"
    assert report["amount_low"] < 60 * 12 * len(starts) * LEAK[3] < report["amount_high"]


def test_samples_that_are_taken_by_hand_are_no_reports_by_exception():
    times = np.concatenate([np.arange(0, 3600, 120), np.arange(3600, 30000, 600)])
    values = (
        4 + 8 * ((times > 1800) & (times < 12000)) + np.random.default_rng(0).random(len(times))
    )
    screen = screened(spacetime.Readings([[0.0]], times, values[:, None]), is_smooth=True)
    assert np.isnan(screen.holds).all() and screen.is_kept.all()


def test_on_a_mesh_a_mean_counts_in_the_steps_that_it_covers():
    readings = spacetime.Readings([[0.0]], [0.25, 0.875, 3.5], [[1], [2], [7]], period=0.5)
    means = StepMeans(readings.records, 1, spacetime.TimeGrid(0, 4, 4), readings.period)
    expected = [(0.5 * 1 + 0.375 * 2) / 0.875, 2, np.nan, 7]
    np.testing.assert_allclose(means.of(readings.records.values)[0], expected)


@pytest.mark.slow
@pytest.mark.skipif(not GRASS.is_dir(), reason="the field data are not at hand")
def test_prairie_grass(launch):
    def printed(*flags):
        done = launch("python", "experiments/arc_study.py", GRASS, *flags)
        assert done.returncode == 0, done.stderr
        return [float(each) for each in re.findall(r"\d+\.?\d*", done.stdout.splitlines()[-1])]

    thin, whole = printed(), printed("--all")
    assert thin[2] <= 8
    for located, _, median, most, ratio, *holds in (thin, whole):
        assert located >= 24 and median <= 10 and most <= 100 and 1 / 1.3 < ratio < 1.3
        assert min(holds) >= 0.8 * located


def test_a_routine_report_of_a_faint_plume_does_not_lower_a_loggers_trigger():
    random, minutes = np.random.default_rng(0), np.arange(720)
    ppm = 2 + 0.02 * random.standard_normal(720)
    ppm[100:180] += 1.25 + random.exponential(1, 80)
    ppm[180] += 0.5
    table = np.where((ppm > 3.2) | (minutes % 60 == 0), ppm, np.nan)[:, None]
    assert _triggers(table, np.array([3600.0]), 60.0)[1] == pytest.approx([3.2], abs=0.2)
