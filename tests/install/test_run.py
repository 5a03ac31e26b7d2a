"""The set-up scripts, with a machine's tools replaced by small fakes on the PATH."""

import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BASIC_TOOLS = "bash dirname realpath sed uname mkdir tail touch grep id rm env flock nproc"


@pytest.fixture
def tools(tmp_path):
    """A folder to use as the whole PATH."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name in BASIC_TOOLS.split():
        (folder / name).symlink_to(shutil.which(name))
    return folder


def fake(folder, name, script):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).unlink(missing_ok=True)
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


def test_off_debian_it_lists_what_to_install(launch, tools, tmp_path):
    done = launch("./run", "true", PATH=str(tools), SPACETIME_CACHE=str(tmp_path / "cache"))
    assert done.returncode == 1
    assert "not Debian or Ubuntu" in done.stderr
    assert "MUMPS" in done.stderr


def test_apt_alone_runs_under_sudo_and_its_failure_is_explained(launch, tools, tmp_path):
    fake(tools, "id", "echo 1000")
    fake(tools, "dpkg-query", "exit 1")
    fake(tools, "sudo", f'echo "$@" >> {tmp_path}/sudo.log; [ "$1" = true ] || exec "$@"')
    fake(tools, "apt-get", '[ "$1" = update ] || { echo "E: no such package"; exit 100; }')
    done = launch("./run", "true", PATH=str(tools), SPACETIME_CACHE=str(tmp_path / "cache"))
    assert done.returncode == 1
    assert "E: no such package" in done.stderr
    [log] = tmp_path.glob("cache/*/logs/system.log")
    assert str(log) in done.stderr
    assert all("apt-get" in line for line in (tmp_path / "sudo.log").read_text().splitlines()[1:])


def test_a_build_resumes_at_the_step_that_failed(launch, tools, tmp_path):
    fake(tools, "apt-get", "exit 1")
    fake(tools, "dpkg-query", "echo install ok installed")
    stack = tmp_path / "stack"
    (stack / "stamps").mkdir(parents=True)
    for step in ("venv", "petsc", "h5py", "petsc4py"):
        (stack / "stamps" / step).touch()

    fake(
        stack / "bin", "python", 'case "$*" in *isolation\\ firedrake) echo no space; exit 1;; esac'
    )
    first = launch("install/build-stack", stack, PATH=str(tools))
    assert first.returncode == 1
    assert "installing UFL" in first.stderr
    assert "no space" in first.stderr

    fake(stack / "bin", "python", "exit 0")
    second = launch("install/build-stack", stack, PATH=str(tools))
    assert second.returncode == 0
    assert "compiling Firedrake" in second.stderr
    assert "installing UFL" not in second.stderr


def test_a_second_clone_runs_its_own_code(launch, tmp_path):
    clone = tmp_path / "another clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "tests", "results", "docs"))
    script = "import sys, spacetime.forms as forms; print(forms.__file__); print(sys.prefix)"
    done = launch(clone / "run", "python", "-P", "-c", script)
    assert done.returncode == 0, done.stderr
    module, environment = done.stdout.splitlines()
    assert environment != sys.prefix
    shutil.rmtree(environment)
    assert Path(module) == clone / "forms/__init__.py"
