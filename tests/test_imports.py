"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import spacetime

ROOT = Path(__file__).parent.parent
# Each room, and all that it may import of the others.
TENSOR = "solvers solvers.tensor"
ROOMS = {
    "forms": "",
    "solvers": "solvers.tensor runtime",
    "solvers.tensor": "solvers runtime",
    "solvers.columns": TENSOR,
    "solvers.schwarz": TENSOR,
    "solvers.representers": TENSOR,
    "runtime": "",
    "problem": "runtime",
    "tables": "runtime problem",
    "sites.wind": "solvers runtime problem",
    "flow": "runtime problem sites.wind",
    "case": "runtime problem tables flow sites.wind",
    "discrete": f"forms {TENSOR} solvers.columns runtime problem",
    "results": "solvers.tensor runtime problem views",
    "views": "runtime problem results",
    "inversion": f"forms {TENSOR} runtime problem discrete results inversion.steady "
    "solvers.columns solvers.representers inversion.places",
    "inversion.places": "forms solvers.tensor runtime problem discrete results inversion",
    "inversion.steady": "solvers.tensor runtime discrete inversion",
    "forecasting": "runtime problem case discrete results inversion",
    "sites.screening": "runtime problem results",
    "sites.dispersion": "runtime problem",
    "sites.dispersion.mesh": "forms solvers.tensor runtime problem discrete sites.dispersion",
    "sites.dispersion.buildings": "forms solvers.tensor runtime problem discrete sites.wind "
    "sites.dispersion",
    "sites.priors": "problem sites.dispersion sites.dispersion.mesh sites.dispersion.buildings",
    "sites.inference": "runtime problem results sites.screening sites.dispersion sites.priors "
    "sites.inference.timing",
    "sites.inference.timing": "results sites.screening sites.inference",
    "sites": "runtime problem tables case discrete results sites.screening sites.wind "
    "sites.dispersion sites.dispersion.mesh sites.dispersion.buildings sites.inference "
    "sites.inference.timing sites.priors sites.monitoring",
    "sites.monitoring": "runtime problem tables case results sites sites.screening sites.inference",
    "sites.planning": "runtime problem case results sites sites.screening sites.dispersion "
    "sites.dispersion.buildings sites.priors sites.inference sites.inference.timing",
    "cli": "solvers runtime problem tables flow case discrete results views inversion forecasting "
    "inversion.places sites sites.screening sites.wind sites.dispersion.mesh sites.inference "
    "sites.monitoring sites.planning",
}


def modules():
    for folder in ("forms", "solvers", "spacetime"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT / "spacetime" if folder == "spacetime" else ROOT).parts
            yield path, parts[:-1]


def room_of(parts):
    return next((r for n in (3, 2, 1) if (r := ".".join(parts[:n])) in ROOMS), None)


def imports():
    """Pairs of the importing and the imported room."""
    for path, package in modules():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named = (node.module or node.names[0].name).split(".")
                if node.level:
                    yield (
                        room_of(package),
                        room_of([*package[: len(package) + 1 - node.level], *named]),
                    )
                else:
                    assert named[0] != "spacetime", path


def test_imports_point_one_way():
    pairs = {(a, b) for a, b in imports() if b and a != b}
    assert {("cli", "case"), ("solvers.schwarz", "solvers.tensor")} <= pairs
    assert [(a, b) for a, b in pairs if b not in ROOMS[a].split()] == []


def test_no_two_files_import_each_other_even_by_way_of_others():
    paths, graph = {(*package, path.stem): path for path, package in modules()}, {}
    for name, path in paths.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                graph[name] |= {base, *((*base, each.name) for each in node.names)} & set(paths)
    assert ("results", "saved") in graph["inversion", "solver"]
    TopologicalSorter(graph).prepare()


def test_computing_loads_no_view(launch):
    names = ", ".join(spacetime.__all__)
    done = launch("python", "-c", f"import sys; from spacetime import {names}; print(*sys.modules)")
    assert "spacetime.results.saved" in done.stdout.split()
    assert "spacetime.views" not in done.stdout.split()


def test_every_module_has_a_room_that_says_what_it_is_for():
    loose = [path.name for path, package in modules() if ".".join(package) not in ROOMS]
    assert loose == ["__init__.py"]
    for path, _ in modules():
        assert ast.get_docstring(ast.parse(path.read_text())), path


@pytest.mark.parametrize(
    ("rooms", "heavy"),
    [
        ("tables", "firedrake petsc4py mpi4py"),
        ("views", "firedrake petsc4py"),
        ("sites/dispersion", "firedrake petsc4py"),
        ("sites/inference", "firedrake petsc4py"),
        ("sites/monitoring", "firedrake petsc4py"),
    ],
)
@pytest.mark.slow
def test_tables_and_views_start_no_solver(launch, rooms, heavy):
    names = [
        f"spacetime.{rooms.replace('/', '.')}.{path.stem}"
        for path in (ROOT / "spacetime" / rooms).glob("[a-z]*.py")
    ]
    done = launch("python", "-c", f"import sys, {', '.join(names)}; print(*sys.modules)")
    assert set(names) <= set(done.stdout.split())
    assert not set(heavy.split()) & set(done.stdout.split())


def test_the_inference_knows_its_dispersion_by_the_protocol_alone():
    text = "".join(path.read_text() for path in (ROOT / "spacetime/sites/inference").glob("*.py"))
    assert set(re.findall(r"from \.\.(dispersion\S*) import", text)) == {"dispersion.protocol"}


def test_an_open_site_starts_no_solver(launch):
    done = launch(
        "python", "-c", "import sys; from spacetime import locate_site; print(*sys.modules)"
    )
    assert "spacetime.sites.inference.search" in done.stdout.split()
    assert not {"firedrake", "petsc4py"} & set(done.stdout.split())


@pytest.mark.parametrize("name", ["solve", "SchwarzPC"])
@pytest.mark.slow
def test_the_command_lines_options_count_whichever_name_loads_first(launch, name):
    program = f"from spacetime import {name}; from petsc4py import PETSc; "
    done = launch(
        "python", "-c", program + "print(PETSc.Options()['ksp_rtol'])", "-ksp_rtol", "0.5"
    )
    assert (done.stdout, done.stderr) == ("0.5\n", "")
