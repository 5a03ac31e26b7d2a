import gzip

import firedrake as fd
import numpy as np
import pytest
from folders import DATA, SHARED

import spacetime
from spacetime.case.file import read_case

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
MESHES = DATA / "meshes"


def measure(mesh, where):
    return fd.assemble(fd.Constant(1) * where(domain=mesh))


@pytest.mark.parametrize("name", ["22", "22-binary", "41", "41-binary", "curved"])
def test_every_format_gives_the_duct_with_its_boundaries(name, caplog, comm):
    mesh, boundaries = spacetime.read_gmsh(MESHES / f"duct-{name}.msh")
    assert boundaries == {"Air inlet": 11, "floor": 14}
    assert measure(mesh, fd.dx) == pytest.approx(2)
    assert measure(mesh, fd.ds(14)) == pytest.approx(2)
    assert ("only their corners" in caplog.text) == (name == "curved" and comm.rank == 0)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_a_mesh_that_an_editor_saved_is_read(shared_folder, comm, encoding, end):
    if comm.rank == 0:
        text = (MESHES / "duct-41.msh").read_text()
        (shared_folder / "saved.msh").write_text(text, encoding=encoding, newline=end)
    mesh, boundaries = spacetime.read_gmsh(shared_folder / "saved.msh")
    assert measure(mesh, fd.ds(boundaries["floor"])) == pytest.approx(2)


def write_case(folder, comm, boundary="", velocity="[0, 0, 0]", refine=0, **files):
    files["case.toml"] = f"""
        domain = {{ mesh = "{MESHES / "duct-41.msh"}", refine = {refine} }}
        time = {{ end = 1, steps = 2 }}
        transport = {{ diffusivity = 1, velocity = {velocity} }}
        sensors = {{ positions = "sensors" }}
        boundary = {{ {boundary} }}
    """
    for name, text in ({"sensors": "name,x,y,z\nA,1,0.5,0.5\n"} | files).items():
        if comm.rank == 0:
            (folder / name).write_text(text)
    return read_case(folder / "case.toml", with_readings=False)


def test_a_refined_mesh_keeps_its_boundaries_and_its_velocity(shared_folder, comm):
    coarse, _ = spacetime.read_gmsh(MESHES / "duct-41.msh", comm=fd.COMM_SELF)
    rows = [
        f"{x:.4f},{y:.4f},{z:.4f},{y},{2 * z},1\n" for x, y, z in coarse.coordinates.dat.data_ro
    ]
    case = write_case(
        shared_folder,
        comm,
        '"air inlet" = { concentration = 3 }, 13 = { open = true }',
        '{ file = "flow" }',
        refine=1,
        flow="Points:0,Points:1,Points:2,U:0,U:1,U:2\n" + "".join(reversed(rows)),
    )
    transport = case.build_transport()
    mesh = transport.mesh
    assert (transport.concentration, transport.open_boundaries) == ({11: 3}, [13])
    assert comm.allreduce(mesh.cell_set.size) == 8 * coarse.cell_set.size
    assert measure(mesh, fd.ds(14)) == pytest.approx(2)
    _, y, z = fd.SpatialCoordinate(mesh)
    assert fd.norm(transport.velocity - fd.as_vector([y, 2 * z, 1])) < 1e-10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"boundary": "flor = { flux = 1 }"},
            r"mean 'floor'.*has Air inlet \(11\), 13, floor \(14\)",
        ),
        ({"boundary": "grille = { flux = 1 }"}, "'grille' lies inside the mesh"),
        ({"boundary": "7 = { flux = 1 }"}, "no boundary '7'"),
        ({"boundary": "14 = { flux = 1 }, floor = { flux = 2 }"}, "listed twice"),
        (
            {"velocity": '{ file = "flow" }', "flow": "x,y,z,u,v,w\n0,0,0,1,1,1\n1,0,0,1,1,1"},
            "no row for",
        ),
    ],
)
def test_what_the_mesh_lacks_is_named(shared_folder, comm, change, message):
    with pytest.raises(spacetime.InputError, match=message):
        write_case(shared_folder, comm, **change).build_transport()


def mesh_text(points, *elements):
    nodes = "".join(f"{k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(points, start=1))
    cells = "".join(
        f"{k} {kind} 2 1 1 {corners}\n" for k, (kind, corners) in enumerate(elements, 1)
    )
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{cells}$EndElements\n"
    ).encode()


CUBE = list(np.ndindex(2, 2, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"solid cube", "not a Gmsh mesh"),
        (b"$MeshFormat\n4.0 0 8\n", "format 4.0"),
        ((MESHES / "duct-41-binary.msh").read_bytes()[:-200], "cut short"),
        (gzip.compress(b"$MeshFormat" * 50)[:-9], "cannot be unpacked"),
        (mesh_text(CUBE, (2, "1 2 3")), "no cells in three dimensions"),
        (mesh_text(CUBE, (5, "1 5 7 3 2 6 8 4")), "not tetrahedra"),
        (mesh_text(CUBE, (4, "1 2 3 4")), "no volume"),
        (mesh_text(CUBE, (4, "1 2 3 5"), (4, "1 2 3 5")), "cells twice"),
        (mesh_text(CUBE, (4, "1 2 3 5"), (4, "4 6 7 8")), "2 pieces"),
        (mesh_text(CUBE, (4, "1 2 3 x")), "cannot be read"),
        (mesh_text(CUBE, (4, "1 2 3 99999999")), "cannot be read: .* node 99999999"),
        (mesh_text(CUBE, (4, "1 2 3 9")), "node 9, which is not listed"),
        (
            (MESHES / "duct-41.msh")
            .read_bytes()
            .replace(b" \n$EndElements", b"000 \n$EndElements"),
            "000, which is not listed",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_mesh_is_refused(shared_folder, comm, content, message):
    if comm.rank == 0:
        (shared_folder / "bad.msh").write_bytes(content)
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.read_gmsh(shared_folder / "bad.msh")


@pytest.mark.parametrize(
    ("name", "names", "volume"),
    [
        ("box", {"front", "back", "top"}, 1),
        ("cuubat", {"boundary"}, 2),
        ("quadratic_sphere_tet", set(), np.pi / 6),
    ],
)
def test_real_meshes(name, names, volume):
    if not (path := SHARED / f"samples/meshes/{name}.msh").exists():
        pytest.skip("these meshes are other people's files, and are not here")
    mesh, boundaries = spacetime.read_gmsh(path)
    assert set(boundaries) == names
    assert measure(mesh, fd.dx) == pytest.approx(volume, rel=0.05)


def steady_readings(mesh, boundaries):
    transport = spacetime.Transport(mesh, 1.0, concentration={boundaries["floor"]: 0.0})
    points = [(0.3, 1, 0.5), (3.5, 0.2, 0.9)]
    return spacetime.simulate(transport, spacetime.TimeGrid(0, 1, 4), 1.0, points).values


@pytest.mark.parametrize("content", ["groups", "all", "parts"])
@pytest.mark.parametrize("form", ["22-text", "22-binary", "41-text", "41-binary"])
def test_one_geometry_gives_the_same_however_it_is_saved(form, content):
    path = MESHES / f"saved/{form}-{content}.msh.gz"
    if form.startswith("22") and content == "all":
        # Gmsh writes every element as being in no group.
        with pytest.raises(spacetime.InputError, match="loses them with SaveAll"):
            spacetime.read_gmsh(path)
        return
    mesh, boundaries = spacetime.read_gmsh(path)
    areas = {name: measure(mesh, fd.ds(marker)) for name, marker in boundaries.items()}
    assert areas == pytest.approx({"floor": 8, "inlet": 2, "ends": 4, "outside": 28})
    assert measure(mesh, fd.dx(5)) == pytest.approx(8)
    expected = steady_readings(*spacetime.read_gmsh(MESHES / "saved/41-text-groups.msh.gz"))
    np.testing.assert_allclose(steady_readings(mesh, boundaries), expected, rtol=1e-8)
