import os
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import puffs
import pytest
from conftest import CLEAN_ENVIRONMENT
from folders import DATA
from replays import Site, lines_in

import spacetime
from spacetime.sites import outdoors
from spacetime.sites.monitoring import alert_log, alerts
from spacetime.tables import delimited

HOUR = 60
# A leak that is long settled, one at the same place, and one at the tank that goes on to the end.
LEAKS = [
    (-18, 9, 1.5, 0.8, 1 * HOUR, 3 * HOUR),
    (-18, 9, 1.5, 0.5, 27 * HOUR, 29 * HOUR),
    (22, -12, 2, 0.6, 31 * HOUR, 40 * HOUR),
]
MINUTES = 33 * HOUR


def new_site(folder, leaks, minutes, change=lambda ppm: None):
    wind, ppm = puffs.site(leaks, minutes)
    ppm = puffs.with_backgrounds(ppm)
    change(ppm)
    puffs.write_site(folder, wind, ppm)
    return Site(folder, lines_in(folder))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """With 26 hours done, by a run that was no update."""
    site = new_site(tmp_path_factory.mktemp("site"), LEAKS, MINUTES)
    site.whole = spacetime.locate_site(site.folder / "case.toml")
    site.write(26 * HOUR)
    words = "spacetime", "locate", "case.toml", "--out", "out", "--no-plots"
    subprocess.run(words, cwd=site.folder, env=CLEAN_ENVIRONMENT, check=True, capture_output=True)
    return site


@pytest.fixture
def site(stored, tmp_path):
    shutil.copytree(stored.folder, tmp_path, dirs_exist_ok=True)
    return Site(tmp_path, stored.lines)


@pytest.fixture
def work(monkeypatch):
    """The hours that each inference covers, and the most rows that are read of any table."""
    done, infer, from_text = {"hours": [], "rows": 0}, outdoors.account_of, delimited._from_text

    def counted_cells(*given):
        cells = from_text(*given)
        done["rows"] = max(done["rows"], len(cells.rows))
        return cells

    def counted_inference(site, *given):
        done["hours"].append(site.record.steps / HOUR)
        return infer(site, *given)

    monkeypatch.setattr(delimited, "_from_text", counted_cells)
    monkeypatch.setattr(outdoors, "account_of", counted_inference)
    return done


def assert_same_events(table, other):
    assert len(table) == len(other)
    for one, two in zip(np.sort(table, order="start"), np.sort(other, order="start"), strict=True):
        assert (one["start"], one["end"]) == pytest.approx((two["start"], two["end"]), abs=600)
        for name in ("x", "y", "rate", "amount"):
            assert two[f"{name}_low"] < one[name] < two[f"{name}_high"]


def test_updates_find_the_events_of_one_run_and_tell_of_each_once(site, stored, work):
    seen = [site.update(minutes) for minutes in (27 * HOUR + 30, 30 * HOUR, 32 * HOUR, MINUTES)]
    assert_same_events(seen[-1].table, stored.whole.table)
    states = [np.sort(each.table, order="id")[["id", "ongoing"]].tolist() for each in seen]
    assert states[:2] == [[(1, False), (2, True)], [(1, False), (2, False)]]
    assert states[2] == states[3] == [(1, False), (2, False), (3, True)]
    assert np.sort(seen[-1].table, order="id")["source"].tolist() == [1, 1, 2]
    kinds = ["started", "ended"] * 2 + ["started"]
    assert site.alerts == [(kind, 1 + k // 2, "") for k, kind in enumerate(kinds)]
    assert max(work["hours"]) < 15
    np.testing.assert_array_equal(seen[-1].times, stored.whole.times)
    assert seen[-1].report["amount"] == pytest.approx(stored.whole.report["amount"], rel=0.2)
    assert seen[-1].report["readings"] == stored.whole.report["readings"]


def test_only_the_new_end_of_a_table_is_read_and_nothing_if_there_is_none(site, work):
    site.update(30 * HOUR)
    work["rows"] = 0
    first = site.update(31 * HOUR)
    assert work["rows"] <= 23 * HOUR
    told, work["hours"] = site.alerts, []
    assert site.update().table.tolist() == first.table.tolist()
    assert (site.alerts, work["hours"]) == (told, [])


def test_a_bad_new_row_is_set_aside_by_its_number(site, work):
    site.update(30 * HOUR)
    site.lines["readings.csv"] = [*site.lines["readings.csv"]]
    site.lines["readings.csv"][1810], work["rows"] = "2025-06-15T12:09Z,2,2\n", 0
    leaks = site.update(31 * HOUR)
    assert any("set aside" in each and "row 1811" in each for each in leaks.report["warnings"])
    assert len(leaks.times) == 31 * HOUR + 1 and work["rows"] <= 23 * HOUR


def test_a_half_written_line_waits(site, caplog):
    site.write(26 * HOUR + 5)
    for name, own in site.lines.items():
        with (site.folder / name).open("a") as file:
            file.write(own[26 * HOUR + 6].rstrip()[:-3])
    assert len(site.update().times) == 26 * HOUR + 6
    assert "left for later" in caplog.text
    assert len(site.update(26 * HOUR + 6).times) == 26 * HOUR + 7


@pytest.mark.parametrize("is_in_order", [True, False])
@pytest.mark.slow
def test_late_rows_bring_their_leak(site, stored, is_in_order):
    shutil.rmtree(site.out)
    whole = site.lines["readings.csv"][: 1 + 30 * HOUR]
    site.lines["readings.csv"] = whole[:31] + whole[4 * HOUR :]
    assert site.update(30 * HOUR).table["id"].tolist() == [1]
    site.lines["readings.csv"] = (
        whole if is_in_order else [*whole[:31], *whole[240:], *whole[31:240]]
    )
    assert np.sort(site.update(30 * HOUR).table, order="start")["id"].tolist() == [2, 1]
    assert sorted(each for each in site.alerts if each[1]) == [
        (kind, number, "") for kind in ("ended", "started") for number in (1, 2)
    ]


def test_a_changed_case_is_done_again_and_keeps_its_ids(site, work):
    before, told = site.update(30 * HOUR).table, site.alerts
    (site.folder / "case.toml").write_text(puffs.CASE.replace('"ppm"', '"ppb"'))
    after = site.update().table
    assert work["hours"][-1] == 30
    assert after["id"].tolist() == before["id"].tolist()
    np.testing.assert_allclose(after["rate"], before["rate"] / 1000, rtol=0.3)
    assert site.alerts == told


@pytest.mark.slow
def test_a_file_for_each_day_reads_as_one_file(site, stored, work):
    (site.folder / "case.toml").write_text(
        puffs.CASE.replace("wind.csv", "wind-*.csv").replace("readings.csv", "readings-*.csv")
    )
    for minutes in (18 * HOUR, 18 * HOUR + 1, 30 * HOUR, MINUTES):
        for name, (titles, *rows) in site.lines.items():
            for day in ("2025-06-14", "2025-06-15"):
                own = [row for row in rows[:minutes] if row.startswith(day)]
                (site.folder / name.replace(".", f"-{day}.")).write_text("".join([titles, *own]))
        leaks = site.update()
        assert len(leaks.times) == minutes + 1
    assert_same_events(leaks.table, stored.whole.table)
    assert leaks.report["working_share"] == 1 and not len(leaks.instruments)


def test_a_stop_before_or_within_the_alerts_loses_none(site, monkeypatch):
    def stop(*given):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(alert_log.AlertLog, "append", stop)
        site.update(30 * HOUR)
    site.update()
    told, whole = site.alerts, (site.out / "alerts.jsonl").read_bytes()
    assert len(told) == 4
    (site.out / "alerts.jsonl").write_bytes(whole[:-20])
    (site.out / "report.json").unlink()
    site.update()
    assert site.alerts == told and (site.out / "report.json").exists()


def test_ids_outlast_the_loss_of_the_result(site):
    site.update(30 * HOUR)
    told = site.alerts
    (site.out / "leaks.h5").unlink()
    site.update(32 * HOUR)
    assert site.alerts == [*told, ("started", 3, "")]


@pytest.mark.slow
def test_calls_at_once_and_kills_on_one_and_two_ranks_repeat_nothing(site, stored, launch):
    words = ["spacetime", "locate", site.folder / "case.toml", "--update", "--out", site.out]

    def start():
        return subprocess.Popen(
            [*words, "--no-plots"], env=CLEAN_ENVIRONMENT, stdout=subprocess.PIPE
        )

    site.write(28 * HOUR)
    assert [each.wait() for each in [start(), start()]] == [0, 0]
    for minutes, cue in (
        (29 * HOUR, b"Searching"),
        (30 * HOUR, b"Writing"),
        (31 * HOUR, b"Writing"),
    ):
        site.write(minutes)
        with start() as run:
            next(line for line in run.stdout if line.startswith(cue))
            os.kill(run.pid, 9)
    site.write(MINUTES)
    assert launch(*words, ranks=2).stdout.count("Status: leaks") == 1
    assert_same_events(spacetime.load(site.out).table, stored.whole.table)
    assert [kind for kind, *_ in site.alerts] == ["started", "ended"] * 2 + ["started"]
    assert not list(site.out.glob(".unfinished-*"))


@pytest.mark.slow
def test_the_wellhead_keeps_its_id_when_a_larger_leak_overtakes_it(tmp_path):
    shutil.copytree(DATA / "sites/ids-swap", tmp_path, dirs_exist_ok=True)
    site = Site(tmp_path, lines_in(tmp_path, ("ch4.csv", "wind.csv")))
    first, second = (site.update(minutes).table for minutes in (220, 1000))
    assert (first["equipment"][0], second["equipment"][0]) == ("Wellhead", "Separator")
    assert dict(first[["equipment", "id"]].tolist()) == dict(second[["equipment", "id"]].tolist())
    assert [name for kind, _, name in site.alerts if kind == "started"] == ["Wellhead", "Separator"]


@pytest.mark.slow
def test_a_vent_is_one_event_for_days_and_alerts_only_beyond_its_permit(tmp_path, work):
    vent = [(22, -12, 2, 0.5, 0, 48 * HOUR), (22, -12, 2, 1.8, 42 * HOUR, 44 * HOUR)]
    site = new_site(tmp_path, vent, 48 * HOUR)
    (tmp_path / "equipment.csv").write_text(
        "name,x,y,z,permitted (kg/h)\nvent,22,-12,2,2.2\nb,0,0,1,\n"
    )
    (tmp_path / "case.toml").write_text(puffs.CASE + 'candidates = "equipment.csv"\n')
    for hours in (20, 29, 30, 36, 41):
        leaks = site.update(hours * HOUR)
        assert leaks.table[["id", "equipment", "ongoing"]].tolist() == [(1, "vent", True)]
        assert leaks.report["amount"] == pytest.approx(0.5 * 3600 * hours, rel=0.3)
    assert site.alerts == [] and max(work["hours"][1:]) <= 21
    for hours in (43, 44, 48):
        site.update(hours * HOUR)
    assert site.alerts == [("started", 1, "vent"), ("ended", 1, "vent")]


def test_a_failed_sensor_and_a_failed_anemometer_are_told_of_once(tmp_path):
    def freeze(ppm):
        ppm[2 * HOUR :, 2] = 2.5

    site = new_site(tmp_path, {}, 40 * HOUR, freeze)
    site.lines["wind.csv"] = site.lines["wind.csv"][: 1 + 24 * HOUR]
    for hours in (3, 4, 18, 24, 25, 40):
        leaks = site.update(hours * HOUR)
    assert site.alerts[:2] == [("instrument", None, "S3"), ("instrument", None, "wind.csv")]
    assert len(site.alerts) == 3 and site.states == ["blind"]
    assert leaks.instruments["instrument"].tolist() == ["S3", "wind.csv"]
    assert leaks.report["status"] == "inconclusive"


def test_a_leak_that_was_wrongly_said_to_be_over_is_told_of_again(stored):
    account = stored.whole.account
    [going] = [each for each in account.events if each.id == 3]
    over = replace(going, end=going.start + 600, shown_over=going.start + 2400)
    sent = alerts.due_alerts(replace(account, events=[over], times=account.times - 3600), {}, [])
    later = replace(account, events=[going])
    sent += alerts.due_alerts(later, {}, sent)
    assert [each["kind"] for each in sent] == ["started", "ended", "started"]
    assert alerts.due_alerts(later, {}, sent) == []


def test_an_event_that_vanishes_is_withdrawn_once(stored):
    account = stored.whole.account
    sent = alerts.due_alerts(account, {}, [])
    fewer = replace(account, events=[each for each in account.events if each.id != 3])
    assert alerts.due_alerts(fewer, {}, sent) == []
    later = replace(fewer, times=account.times + 7200)
    [alert] = alerts.due_alerts(later, {}, sent)
    assert (alert["kind"], alert["id"]) == ("ended", 3) and "withdrawn" in alert["text"]
    assert alerts.due_alerts(later, {}, [*sent, alert]) == []


def test_a_watch_that_was_begun_with_41dcc46_goes_on(tmp_path):
    shutil.copytree(DATA / "sites/ids-swap", tmp_path, dirs_exist_ok=True)
    site = Site(tmp_path, lines_in(tmp_path, ("ch4.csv", "wind.csv")))
    shutil.copytree(DATA / "released/watch", site.out)
    [old], told = spacetime.load(site.out / "leaks.h5").table, site.alerts
    new = site.update(1000).table
    assert dict(new[["equipment", "id"]].tolist()) == {"Wellhead": old["id"], "Separator": 2}
    assert site.alerts[: len(told)] == told != []
    assert [name for kind, _, name in site.alerts if kind == "started"] == ["Wellhead", "Separator"]
