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


def test_the_images_base_is_our_release():
    text = (ROOT / "Dockerfile").read_text()
    release = re.search("^firedrake==(.*)", (ROOT / "install/constraints.txt").read_text(), re.M)[1]
    assert text.splitlines()[0].endswith(f":{release}")
