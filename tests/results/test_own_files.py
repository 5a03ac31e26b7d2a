"""No command replaces or deletes a file that it did not write."""

import shutil

import pytest
from folders import DATA

import spacetime
from spacetime.results.ownership import MANIFEST

CASE = DATA / "trials/out-destroys-input"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def site(tmp_path):
    folder = shutil.copytree(CASE, tmp_path / "site")
    (folder / ".progress").mkdir(exist_ok=True)
    (folder / ".progress/mine.txt").write_text("mine")
    return folder


@pytest.fixture(scope="module")
def leaks():
    return spacetime.locate_site(DATA / "trials/cjk-names/case.toml")


@pytest.mark.slow
def test_an_input_is_refused_before_the_work_and_other_files_stay(launch, site):
    words = "spacetime", "locate", site / "case.toml", "--out", site, "--no-plots"
    before = contents(site)
    done = launch(*words)
    assert done.returncode == 2 and "candidates.csv is an input" in done.stderr
    assert "Writing" not in done.stdout and contents(site) == before

    (site / "candidates.csv").rename(site / "equipment.csv")
    case = site / "case.toml"
    case.write_text(case.read_text().replace("candidates.csv", "equipment.csv"))
    assert "leaks.geojson, and the folder has no" in launch(*words).stderr
    (site / "leaks.geojson").unlink()
    before = contents(site)
    assert [launch(*words).returncode for _ in range(2)] == [0, 0]
    assert before.items() <= contents(site).items()
    assert "plan.png" in launch("spacetime", "plot", site).stderr


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["invert"], "emission.csv"),
        (["plan", "--sensors", "1"], "plan.png"),
        (["simulate", "--source", "1", "--force", "--out", "{}/wind.csv"], "wind.csv"),
        (["locate", "--update", "--out", "{}/.progress"], "alerts.jsonl"),
    ],
)
def test_every_command_refuses(launch, site, words, name):
    (site / ".progress/alerts.jsonl").write_text("my notes")
    before, flags = contents(site), [word.format(site) for word in words[1:]]
    done = launch("spacetime", words[0], site / "case.toml", "--out", site, *flags)
    assert done.returncode == 2 and name in done.stderr
    assert before.items() <= contents(site).items()


def test_a_file_that_was_edited_is_the_users_and_the_new_result_is_kept(leaks, tmp_path):
    leaks.save(tmp_path, plots=False)
    with (tmp_path / "leaks.csv").open("a") as file:
        file.write("checked on Monday\n")
    before = contents(tmp_path)
    with pytest.raises(spacetime.InputError, match=r"leaks\.csv.*changed since.*unplaced-"):
        leaks.save(tmp_path, plots=False)
    assert before.items() <= contents(tmp_path).items()
    [kept] = tmp_path.glob("unplaced-*")
    assert len(spacetime.load(kept).table) == len(leaks.table)


def test_a_folder_with_no_manifest_is_refused_with_the_cure(leaks, tmp_path):
    leaks.save(tmp_path, plots=False)
    (tmp_path / MANIFEST).unlink()
    before = contents(tmp_path)
    with pytest.raises(spacetime.InputError, match=f"no {MANIFEST}.*Move or delete"):
        leaks.save(tmp_path, plots=False)
    assert before.items() <= contents(tmp_path).items()


def test_tables_that_begin_like_ours_are_the_users(leaks, tmp_path):
    (tmp_path / "emission.csv").write_text("time,rate,amount,meter\n0,1,0,M1\n")
    (tmp_path / "sources.csv").write_text("source,tag,flow_low,flow_high\nvent,V1,1,2\n")
    before = contents(tmp_path)
    with pytest.raises(spacetime.InputError, match=r"sources\.csv"):
        leaks.save(tmp_path, plots=False)
    assert before.items() <= contents(tmp_path).items()
    (tmp_path / "sources.csv").unlink()
    leaks.save(tmp_path, plots=False)
    assert (tmp_path / "emission.csv").read_text().endswith("M1\n")


def test_a_result_that_the_case_reads_is_not_deleted_as_outdated(leaks, tmp_path):
    leaks.save(tmp_path, plots=False)
    settings = {"case_path": str(tmp_path / "case.toml"), "inputs": ["leaks.csv"]}
    spacetime.load(DATA / "format-1.h5").save(tmp_path, plots=False, settings=settings)
    assert (tmp_path / "leaks.csv").exists() and not (tmp_path / "rates.csv").exists()
