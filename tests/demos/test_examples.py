import csv
import importlib
import json
import sys

import paper
import pytest
from folders import DATA
from track_study import scores

import spacetime

with (DATA / "norms.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))
NORMS = ("concentration_norm", "adjoint_norm", "source_norm", "relative_error")


def example(number):
    return importlib.import_module(f"example{number}").EXAMPLE


@pytest.mark.parallel
@pytest.mark.parametrize("operator", ["tensor", "assembled"])
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["example"])
@pytest.mark.three_ranks
@pytest.mark.slow
def test_demo_matches_the_reference_norms(row, operator, shared_folder, monkeypatch, petsc_options):
    sizes = [f"--{name}={row[name]}" for name in ("vertices", "steps", "sensors")]
    flags = ["--noise=0", "--data-refinement=1", "--no-plots", f"--operator={operator}"]
    monkeypatch.setattr(sys, "argv", ["demo", *sizes, *flags, f"--out={shared_folder}"])
    petsc_options(ksp_rtol=1e-11)
    assert paper.run(example(row["example"])) == 0
    report = json.loads((shared_folder / "report.json").read_text())
    for name in ("beta_time", "beta_space", *NORMS):
        assert report[name] == pytest.approx(float(row[name]), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("number", [1, 2, 3])
def test_at_most_14_iterations_on_17_vertices(number):
    model, time = paper.transport(17), spacetime.TimeGrid(0, 1, 16)
    assert spacetime.solve(paper.problem(example(number), model, time)).iterations <= 14


def test_the_first_command_follows_both_sources(launch, tmp_path):
    words = "--vertices 17 --steps 24 --data-refinement 1 --no-plots"
    assert launch("python", "demos/example1.py", *words.split(), "--out", tmp_path).returncode == 0
    table, others = scores(tmp_path)
    assert others == 0
    assert table[:, 0].min() >= 0.8
    assert table[:, 1].max() <= 0.35


@pytest.mark.slow
def test_demo_runs_as_a_script_with_readings_from_a_finer_mesh(launch, tmp_path):
    done = launch("python", "demos/example1.py", "--vertices", 13, "--out", tmp_path, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert "on 25^3 vertices, 24 steps" in done.stdout
    assert json.loads((tmp_path / "report.json").read_text())["relative_error"] < 0.15
    assert (tmp_path / "source.png").exists()


@pytest.mark.parametrize("flag", ["--vertices=1", "--noise=-1", "--beta-time=0", "--steps=x"])
def test_bad_flags_give_status_2(flag, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["demo", flag, f"--out={tmp_path}"])
    assert paper.run(example(1)) == 2
    output = capsys.readouterr()
    assert output.err.startswith("error: ")
    assert "Building" not in output.out


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_demo_of_an_own_term(launch, ranks):
    def figures(*flags):
        done = launch("python", "demos/own_term.py", *flags, ranks=ranks, timeout=400)
        assert (done.returncode, done.stderr) == (0, "")
        lines = (line.split(": ") for line in done.stdout.splitlines())
        return {name: float(value) for name, value in lines}

    assert figures("--gamma", 0)["difference from solve"] < 1e-8
    found = figures()
    assert found["error with the term"] < 0.95 * found["error without it"]


def test_intervals_are_the_default_and_can_be_skipped(tmp_path, monkeypatch):
    reports = []
    for flags in ([], ["--no-intervals"]):
        words = ["--vertices=7", "--sensors=4", "--no-plots", f"--out={tmp_path}", *flags]
        monkeypatch.setattr(sys, "argv", ["demo", *words])
        assert paper.run(example(1)) == 0
        reports.append(json.loads((tmp_path / "report.json").read_text()))
    usual, skipped = reports
    assert usual["amount_low"] < usual["amount"] < usual["amount_high"]
    assert skipped["amount"] == pytest.approx(usual["amount"])
    assert not {"amount_low", "interval_iterations"} & set(skipped)
