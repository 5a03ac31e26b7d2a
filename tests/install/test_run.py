"""The set-up scripts, with a machine's tools replaced by small fakes on the PATH."""

import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# What a Mac has too: no realpath, flock or nproc.
BASIC_TOOLS = "bash dirname readlink sed uname mkdir tail touch grep id rm env tr perl getconf ln"
NO_BUILD = "critical libmamba Could not solve for environment specs"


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


@pytest.fixture
def run(launch, tools, tmp_path):
    """./run on a machine with only `tools`, and an empty cache."""
    machine = {"PATH": str(tools), "SPACETIME_CACHE": str(tmp_path / "cache")}
    machine |= {"SPACETIME_STACK": "", "HOME": str(tmp_path / "home")}

    def start(*words, **environment):
        return launch(*(words or ["./run", "true"]), **(machine | environment))

    return start


def fake_conda(tools, name, python="exit 0"):
    """Logs its arguments, and makes an environment whose Python is this script."""
    fake(tools.parent, "python", python)
    script = f"""echo "$@" >> {tools.parent}/conda.log
    mkdir -p "$4/bin"; ln -s {tools.parent}/python "$4/bin/python"
    """
    fake(tools, name, script)
    fake(tools, "true", "exit 0")


def test_off_debian_it_lists_what_to_install(run):
    done = run()
    assert done.returncode == 1
    assert "micromamba" in done.stderr.splitlines()[0]
    assert "not Debian or Ubuntu" in done.stderr
    assert "MUMPS" in done.stderr


def test_apt_alone_runs_under_sudo_and_its_failure_is_explained(run, tools, tmp_path):
    fake(tools, "id", "echo 1000")
    fake(tools, "dpkg-query", "exit 1")
    fake(tools, "sudo", f'echo "$@" >> {tmp_path}/sudo.log; [ "$1" = true ] || exec "$@"')
    fake(tools, "apt-get", '[ "$1" = update ] || { echo "E: no such package"; exit 100; }')
    done = run()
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


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_conda_forge_alone_is_used_whatever_environment_is_active(run, tools, tmp_path, name):
    active = tmp_path / "active"
    fake_conda(tools, name, f'echo "$PATH $CC $CONDA_PREFIX $CMAKE_ARGS" >> {tmp_path}/seen')
    (active / "bin").mkdir(parents=True)
    (tools / name).rename(active / "bin" / name)
    done = run(
        PATH=f"{active}/bin:{tools}",
        **dict.fromkeys(["CONDA_PREFIX", "CC", "CMAKE_ARGS"], str(active)),
    )
    assert done.returncode == 0, done.stderr
    assert "--override-channels --channel conda-forge " in (tmp_path / "conda.log").read_text()
    assert "-conda/conda/bin" in (tmp_path / "seen").read_text()
    assert str(active) not in (tmp_path / "seen").read_text()
    assert not (tmp_path / "home").exists()


def test_the_conda_route_resumes_after_a_kill(run, tools, tmp_path):
    # The whole process group dies while Firedrake compiles.
    fake_conda(tools, "micromamba", 'case "$*" in *deps\\ firedrake) kill -9 0;; esac')
    assert run(shutil.which("perl"), "-e", "setpgrp; exec qw(./run true)").returncode == -9
    fake(tmp_path, "python", "exit 0")
    done = run()
    assert done.returncode == 0, done.stderr
    assert "compiling Firedrake" in done.stderr
    assert "compiling petsc4py" not in done.stderr
    assert len((tmp_path / "conda.log").read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("complaint", "goes_on"), [(NO_BUILD, True), (f"Download error (6). {NO_BUILD}", False)]
)
def test_only_a_missing_build_leads_to_the_debian_route(run, tools, complaint, goes_on):
    fake(tools, "micromamba", f'echo "{complaint}"; exit 1')
    done = run()
    assert done.returncode == 1
    assert ("not Debian or Ubuntu" in done.stderr) == goes_on


def test_a_variable_forces_the_route_and_a_built_stack_is_kept(run, tools, tmp_path):
    assert "needs micromamba" in run(SPACETIME_STACK="conda").stderr
    fake_conda(tools, "micromamba")
    assert "not Debian or Ubuntu" in run(SPACETIME_STACK="debian").stderr
    assert run(SPACETIME_STACK="apt").returncode == 2
    [stack] = (path for path in tmp_path.glob("cache/firedrake-*") if "conda" not in path.name)
    (stack / "stamps/firedrake").touch()
    fake(stack / "bin", "python", "exit 0")
    done = run()
    assert (done.returncode, done.stderr) == (0, "")
    assert not (tmp_path / "conda.log").exists()


@pytest.mark.parametrize("is_package", [False, True])
def test_a_folder_named_firedrake_is_not_firedrake(run, tools, tmp_path, is_package):
    fake(tools, "python3", f'exec {sys.executable} -S "$@"')
    for name in ("firedrake", "pyop2", "petsc4py"):
        (tmp_path / name).mkdir()
        if is_package:
            (tmp_path / name / "__init__.py").touch()
    (tmp_path / "linked").symlink_to(ROOT / "run")
    done = run("bash", "-c", f"cd {tmp_path}; ./linked true")
    assert "building Firedrake" in done.stderr


def test_a_second_clone_runs_its_own_code(launch, tmp_path):
    clone = tmp_path / "another clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "tests", "docs", "*.h5"))
    script = "import sys, spacetime.forms as forms; print(forms.__file__); print(sys.prefix)"
    done = launch(clone / "run", "python", "-P", "-c", script)
    assert done.returncode == 0, done.stderr
    module, environment = done.stdout.splitlines()
    assert environment != sys.prefix
    shutil.rmtree(environment)
    assert Path(module) == clone / "forms/__init__.py"
