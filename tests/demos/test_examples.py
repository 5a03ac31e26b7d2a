import csv
import importlib
import json
import sys
from dataclasses import replace

import paper
import pytest
from folders import DATA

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


@pytest.mark.parallel
def test_example_2_converges_with_the_papers_h1_l2_weights():
    problem = paper.problem(
        example(2), paper.transport(13), spacetime.TimeGrid(0, 1, 12), sensors=7
    )
    weights = spacetime.Regularisation(*example(2).weights["h1-l2"], "h1-l2")
    result = spacetime.solve(replace(problem, regularisation=weights))
    assert result.residual < 1.01e-6
    with pytest.raises(spacetime.ConvergenceError, match="after 5 iterations"):
        spacetime.solve(result.problem, solver_parameters={"ksp_max_it": 5})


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
