"""The wheel, installed beside Firedrake where the checkout cannot be seen."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from conftest import CLEAN_ENVIRONMENT
from folders import DATA

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]

ROOT = Path(__file__).parents[2]


def succeed(*words, cwd, **environment):
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=CLEAN_ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def packages_in(prefix):
    return Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds `dist`, `firedrake` (an environment without spacetime) and `prefix` (the wheel)."""
    folder = tmp_path_factory.mktemp("package")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info"))
    # The wheel is built from the sdist, and so tests it too.
    succeed(sys.executable, "-m", "build", "--no-isolation", "-o", "dist", "source", cwd=folder)
    shutil.rmtree(folder / "source")

    venv.create(folder / "firedrake", symlinks=True)
    others = [p for p in sys.path if p.endswith("-packages") and Path(p) != packages_in(sys.prefix)]
    (packages_in(folder / "firedrake") / "others.pth").write_text("\n".join(others))
    [wheel] = folder.glob("dist/*.whl")
    pip = [folder / "firedrake/bin/python", "-m", "pip"]
    succeed(*pip, "install", "--no-index", "--prefix", "prefix", wheel, cwd=folder)
    return folder


def test_the_wheel_has_every_source_file(folder):
    [wheel] = folder.glob("dist/*.whl")
    expected = {
        str(Path(inside, path.relative_to(ROOT / name)))
        for name, inside in {
            "spacetime": "spacetime",
            "forms": "spacetime/forms",
            "solvers": "spacetime/solvers",
        }.items()
        for path in (ROOT / name).rglob("*.*")
        if "__pycache__" not in path.parts
    }
    assert "spacetime/solvers/tensor/kernels/sweep.c" in expected
    assert expected - set(zipfile.ZipFile(wheel).namelist()) == set()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_installed_command_inverts_from_another_folder(folder, tmp_path, ranks):
    command = ["mpiexec", "-n", ranks, folder / "prefix/bin/spacetime"]
    settings = {"cwd": tmp_path, "PYTHONPATH": str(packages_in(folder / "prefix"))}
    succeed(*command, "init", **settings)
    succeed(*command, "invert", DATA / "small-box/case.toml", **settings)
    report = json.loads((tmp_path / "results/report.json").read_text())
    assert (report["converged"], report["ranks"]) == (True, ranks)
    assert (tmp_path / "results/report.html").exists()
    assert (tmp_path / "case.toml").exists()


@pytest.mark.parametrize(
    ("method", "pc"), [("columns", "ColumnSchwarzPC"), ("schwarz", "SchwarzPC")]
)
def test_the_slurm_script_runs_and_writes_only_to_scratch(folder, tmp_path, method, pc):
    for name, script in {"module": "true", "srun": 'exec mpiexec -n 2 "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    installed = sorted((folder / "prefix").rglob("*"))
    small = "--vertices 7 --steps 8 --no-plots -schwarz_space_parts 2 -ksp_view"
    output = succeed(
        *("bash", "install/paper.slurm", method, *small.split()),
        cwd=ROOT,
        PATH=f"{tmp_path}:{folder / 'firedrake/bin'}:{CLEAN_ENVIRONMENT['PATH']}",
        SPACETIME_PREFIX=str(folder / "prefix"),
        SCRATCH=str(tmp_path),
    )
    assert f"spacetime.{pc}" in output
    assert json.loads((tmp_path / f"spacetime/{method}/report.json").read_text())["converged"]
    assert sorted((folder / "prefix").rglob("*")) == installed


def test_the_dockerfiles_steps_run_and_its_image_is_our_release(tmp_path):
    text = (ROOT / "Dockerfile").read_text()
    release = re.search("^firedrake==(.*)", (ROOT / "install/constraints.txt").read_text(), re.M)[1]
    assert text.splitlines()[0].endswith(f":{release}")
    for step in re.findall("^RUN (.*)", text, re.M):
        step = step.replace(" /cache", " cache").replace("/opt/spacetime/", '"$CHECKOUT"/')
        succeed("sh", "-c", step, cwd=tmp_path, CHECKOUT=str(ROOT))
    assert (tmp_path / "cache").is_dir()
