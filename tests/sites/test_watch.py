"""A watch loses nothing, and never falls silent."""

import errno
import fcntl
import shutil
import sys
import time
from pathlib import Path

import puffs
import pytest
from folders import DATA
from replays import Site, lines_in

import spacetime

WATCH, HOUR = DATA / "watch", 60


@pytest.fixture
def site(tmp_path):
    """It is quiet until a leak starts in its fourth hour."""
    return Site.copy_of(WATCH / "gas-logger-dead", tmp_path)


@pytest.fixture
def long_site(tmp_path):
    """Two days, with a leak in the first hours and one near the end."""
    leaks = [(-18, 9, 1.5, 0.8, HOUR, 3 * HOUR), (22, -12, 2, 0.6, 41 * HOUR, 44 * HOUR)]
    wind, ppm = puffs.site(leaks, 48 * HOUR)
    puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    return Site(tmp_path, lines_in(tmp_path))


def settled(leaks):
    return leaks.table[leaks.table["id"] == 1][["start", "end", "amount"]].tolist()


def test_an_archived_day_keeps_its_event(tmp_path):
    shutil.copytree(WATCH / "archived-day", tmp_path, dirs_exist_ok=True)
    site = Site(tmp_path, {})
    first, told = site.update(), site.alerts
    for path in tmp_path.glob("*-0601.csv"):
        path.unlink()
    later = site.update()
    assert settled(later) == settled(first) != [] and site.alerts == told
    assert later.report["amount"] == pytest.approx(7.2e3, rel=0.3)
    site.add_to_case('[alerts]\nsilence = "2 h"\n')
    assert settled(site.update()) == settled(first)
    assert "ch4-0601.csv" in spacetime.load(site.out).settings["checksums"]


@pytest.mark.parametrize("hours", [12, 3])
@pytest.mark.slow
def test_a_logger_that_keeps_only_its_last_hours_loses_nothing(long_site, hours):
    whole = spacetime.locate_site(long_site.case)
    for minutes in range(3 * HOUR, 48 * HOUR + 1, 3 * HOUR):
        long_site.write(minutes, hours * HOUR)
        leaks = long_site.update()
    assert leaks.report["readings"] == whole.report["readings"]
    assert leaks.report["amount"] == pytest.approx(whole.report["amount"], rel=0.15)
    assert [kind for kind, *_ in long_site.alerts] == ["started", "ended"] * 2


def test_a_changed_case_is_done_again_with_the_rows_that_the_watch_kept(long_site):
    first = long_site.update(6 * HOUR)
    long_site.write(7 * HOUR, 2 * HOUR)
    long_site.case.write_text(puffs.CASE.replace('"ppm"', '"ppb"'))
    [row] = long_site.update().table
    assert (row["id"], row["amount"]) == (1, pytest.approx(first.table["amount"][0] / 1e3, rel=0.3))


@pytest.mark.slow
def test_a_watch_among_several_ranks_sets_rows_aside_and_fails_as_one(site, launch):
    site.lines["ch4.csv"][100] = "2025-06-01T09:3\n"
    site.write(180)
    words = "spacetime", "locate", site.case, "--update", "--no-plots", "--out", site.out
    assert launch(*words, ranks=2).stdout.count("row 101") == 1 and site.status == "clear"
    (site.folder / "wind.csv").unlink()
    assert launch(*words, ranks=2).returncode == 2
    assert site.status == "failed" and site.states == ["failed"]


@pytest.mark.slow
def test_a_result_that_cannot_be_done_again_is_kept(long_site, launch):
    first = long_site.update(30 * HOUR)
    long_site.write(31 * HOUR, 12 * HOUR)
    (long_site.folder / "equipment.csv").write_text("name,x,y,z\ntank,22,-12,2\n")
    long_site.add_to_case('candidates = "equipment.csv"\n')
    assert "result-earlier-1" in long_site.update().report["warnings"][-1]
    assert settled(spacetime.load(long_site.out / "result-earlier-1")) == settled(first)
    long_site.write(31 * HOUR, 6 * HOUR)
    launch("spacetime", "locate", long_site.case, "--out", long_site.out, "--no-plots")
    assert len(spacetime.load(long_site.out / "result-earlier-2").times) == 12 * HOUR + 1


def test_the_order_of_the_rows_settles_the_repeated_hour(tmp_path):
    site = Site.copy_of(WATCH / "autumn-clock", tmp_path)
    for minutes in (110, 150, 200, 360):
        leaks = site.update(minutes)
        assert len(leaks.times) == minutes + 1 and leaks.report["working_share"] == 1
    [alert] = site.told()
    assert alert["kind"] == "started" and "2025-10-26T02:2" < alert["time"] < "2025-10-26T02:4"


SPOILT = {
    "torn": lambda row: row[:33] + "\n",
    "joined": lambda row: row[:25] + row,
    "nuls": lambda row: row[:24] + "\0" * 300 + row[25:],
    "mark": lambda row: row[:21] + "-9999" + row[26:],
    "word": lambda row: row[:21] + "ERR" + row[26:],
    "date": lambda row: "2025-13" + row[7:],
    "year": lambda row: "2000" + row[4:],
    "yesterday": lambda row: "2025-05-20" + row[10:],
    "quote": lambda row: '"' + row,
    "stepped back": lambda row: row[:12] + "8" + row[13:],
}


@pytest.mark.parametrize("name", ["ch4.csv", "wind.csv"])
@pytest.mark.parametrize("fault", SPOILT)
@pytest.mark.slow
def test_a_bad_row_is_set_aside_and_the_watch_goes_on(tmp_path, name, fault):
    site = Site.copy_of(WATCH / "torn-row", tmp_path)
    site.update(100)
    row = site.lines[name][121]
    if name == "wind.csv":
        time, _, v = row.split(",")
        own = {"torn": f"{time},1\n", "mark": f"{time},-9999,{v}", "word": f"{time},ERR,{v}"}
        site.lines[name][121] = own.get(fault) or SPOILT[fault](row)
    else:
        site.lines[name][121] = SPOILT[fault](row)
    leaks = site.update(240)
    assert any(f"{name}, row 122" in each for each in leaks.report["warnings"])
    assert len(leaks.times) == 241 and leaks.report["readings"] >= 8 * 239
    assert site.told("started")[-1]["time"] > "2025-06-01T10:50" and not site.states


def test_a_sensor_that_writes_marks_does_not_cost_the_others_their_rows(site):
    site.lines["ch4.csv"][60:] = [SPOILT["mark"](row) for row in site.lines["ch4.csv"][60:]]
    assert site.update(180).report["readings"] == 7 * 180 + 59
    assert site.alerts == [("instrument", None, "N")]


def test_a_row_from_the_future_does_not_mute_later_alerts(tmp_path):
    site = Site.copy_of(WATCH / "future-row", tmp_path)
    site.update(120)
    site.write(150)
    with (tmp_path / "ch4.csv").open("a") as file:
        file.write(site.lines["ch4.csv"][151].replace("2025-06-01", "2025-07-01"))
    assert len(site.update().times) == 151
    site.update(480)
    [alert] = site.told("instrument", "watch")
    assert alert["equipment"] == "E" and alert["time"].startswith("2025-06-01T12:0")


@pytest.mark.parametrize("hours", [8, 48])
def test_a_dead_gas_logger_is_no_all_clear(long_site, hours):
    long_site.lines["readings.csv"] = long_site.lines["readings.csv"][:46]
    long_site.update(45)
    for hour in range(4, hours + 1, 4):
        assert long_site.update(hour * HOUR).report["status"] == "inconclusive"
    assert len(long_site.told("instrument")) == 8 and long_site.states == ["blind"]


def test_the_watch_tells_when_it_is_blind_and_when_it_works_again(site):
    rows = site.lines["ch4.csv"]
    assert site.update(180).report["status"] == "clear"
    site.lines["ch4.csv"] = rows[:181]
    assert site.update(480).report["status"] == "inconclusive"
    site.lines["ch4.csv"] = rows
    assert site.update(480).report["status"] == "leaks" and site.states == ["blind", "working"]


def test_loggers_that_all_stop_are_told_of_by_the_machines_clock(site, monkeypatch):
    site.update(180)
    assert site.update().report["status"] == site.status == "clear"
    later = time.time() + 3700
    monkeypatch.setattr(time, "time", lambda: later)
    for _ in range(2):
        assert site.update().report["status"] == site.status == "inconclusive"
    site.update(190)
    assert site.status == "clear" and site.states == ["stopped", "working"]


def test_a_file_that_is_begun_afresh_is_no_failure(site):
    site.update(180)
    (site.folder / "ch4.csv").write_text(site.lines["ch4.csv"][0])
    assert len(site.update().times) == 181 and not site.alerts


def test_a_watch_that_cannot_run_says_so_once(site):
    site.update(180)
    text, got = site.case.read_text(), []
    site.add_to_case("oops")
    for _ in range(2):
        with pytest.raises(spacetime.InputError, match="TOML"):
            site.update(on_alert=got.append)
    assert site.status == "failed" and got == site.told() and "TOML" in got[0]["text"]
    site.case.write_text(text)
    site.update()
    assert site.status == "clear" and site.states == ["failed", "working"]


def test_a_first_update_that_fails_does_not_spoil_the_folder(site):
    (site.folder / "wind.csv").unlink()
    with pytest.raises(spacetime.InputError, match="wind"):
        site.update()
    assert site.status == "failed"
    site.update(180)
    assert site.status == "clear" and site.states == ["failed", "working"]


@pytest.mark.parametrize("name", ["leaks.h5", "inventory.csv", "report.json"])
@pytest.mark.slow
def test_a_full_disk_keeps_the_earlier_result(site, monkeypatch, name):
    site.update(180)
    names, opened = {path.name for path in site.out.iterdir()}, Path.open

    def without_room(path, mode="r", *given, **options):
        if "w" in mode and path.name in (name, "report.json"):
            raise OSError(errno.ENOSPC, "")
        return opened(path, mode, *given, **options)

    with monkeypatch.context() as patch, pytest.raises(spacetime.InputError, match="No space"):
        patch.setattr(Path, "open", without_room)
        site.update(300)
    assert site.status == "failed" and len(spacetime.load(site.out).times) == 181
    site.update()
    assert site.status == "leaks" and {path.name for path in site.out.iterdir()} == names


def test_tables_that_are_gone_or_saved_again_are_made_anew(site):
    site.update(300)
    text = (site.out / "leaks.csv").read_text()
    (site.out / "leaks.csv").write_text(text.replace(",", ";"))
    (site.out / "inventory.csv").unlink()
    site.update()
    assert (site.out / "leaks.csv").read_text() == text and (site.out / "inventory.csv").exists()
    assert (site.out / "leaks-edited-1.csv").read_text() == text.replace(",", ";")


def test_a_file_system_without_locks_is_no_error(site, monkeypatch):
    def refuse(*given):
        raise OSError(errno.ENOLCK, "")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert site.update(180).report["status"] == "clear"


@pytest.mark.slow
def test_an_alert_is_tried_again_and_delivered_once(site, launch):
    def refuse(alert):
        raise ConnectionError

    site.update(120, on_alert=refuse)
    site.update(300, on_alert=refuse)
    script, inbox = site.folder / "tell me.py", site.folder / "inbox"
    script.write_text(f"import sys; open({str(inbox)!r}, 'a').write(sys.stdin.read())")
    flags = "--update", "--no-plots", "--on-alert", f"{sys.executable} '{script}'"
    for ranks in (2, 1):
        done = launch("spacetime", "locate", site.case, "--out", site.out, *flags, ranks=ranks)
        assert done.returncode == 0, done.stderr
        assert inbox.read_text() == (site.out / "alerts.jsonl").read_text() != ""


def test_alerts_from_before_there_was_a_recipient_are_not_delivered(site):
    site.update(300)
    got = []
    site.update(310, on_alert=got.append)
    assert site.told() and not got


@pytest.mark.slow
def test_updates_find_a_slow_leak_that_one_run_finds(tmp_path):
    wind, ppm = puffs.site([(-18, 9, 1.5, 0.004, 0, 96 * HOUR)], 96 * HOUR)
    puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    site, whole = Site(tmp_path, lines_in(tmp_path)), spacetime.locate_site(tmp_path / "case.toml")
    assert not site.update(12 * HOUR).report["amount"] and whole.report["amount"]
    for hours in range(16, 97, 4):
        leaks = site.update(hours * HOUR)
    assert whole.report["amount_low"] < leaks.report["amount"] < whole.report["amount_high"]
    assert leaks.report["status"] == whole.report["status"]
