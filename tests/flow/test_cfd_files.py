import logging
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from folders import DATA, SHARED
from mpi4py import MPI

import spacetime
from spacetime.case.file import read_case
from spacetime.cli.main import main
from spacetime.discrete.model import DiscreteTransport
from spacetime.discrete.walls import wall_crossings
from spacetime.problem.meshes import cell_corners

STATION = SHARED / "cases/station"
SIZE = np.array([12.0, 8, 4])
WRITERS = {
    ".vtu": "vtkXMLUnstructuredGridWriter",
    ".vtk": "vtkUnstructuredGridWriter",
    ".vtm": "vtkXMLMultiBlockDataWriter",
    ".vti": "vtkXMLImageDataWriter",
    ".vtkhdf": "vtkHDFWriter",
    ".exo": "vtkIOSSWriter",
}


def shear(points):
    """It has no divergence, and crosses only the faces across x."""
    return np.outer(1 + points[:, 2] / 4, [1, 0, 0])


def write_vtu(path, velocity=shear, on_cells=True, hole=False):
    """Hexahedra that are none of the case's."""
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    image, grid = vtk.vtkImageData(), vtk.vtkUnstructuredGrid()
    image.SetDimensions(25, 17, 23)
    image.SetSpacing(*SIZE / [24, 16, 22])
    points = vtk.vtkPoints()
    points.SetData(numpy_to_vtk(np.array([image.GetPoint(k) for k in range(25 * 17 * 23)]), True))
    grid.SetPoints(points)
    places, centres = vtk_to_numpy(points.GetData()), []
    for cell in range(image.GetNumberOfCells()):
        corners = [image.GetCell(cell).GetPointId(k) for k in (0, 1, 3, 2, 4, 5, 7, 6)]
        centre = places[corners].mean(axis=0)
        if not (hole and (abs(centre - [6, 4, 0]) < [1, 1, 2]).all()):
            grid.InsertNextCell(vtk.VTK_HEXAHEDRON, 8, corners)
            centres.append(centre)
    places, data = (
        (np.array(centres), grid.GetCellData()) if on_cells else (places, grid.GetPointData())
    )
    for name, values in {"U": velocity(places), "nut": 0.1 + places[:, 1] / 10}.items():
        (array := numpy_to_vtk(values, True)).SetName(name)
        data.AddArray(array)
    writer = getattr(vtk, WRITERS[path.suffix])()
    if path.suffix == ".vtm":  # as foamToVTK writes it, with a patch that has the same names
        blocks, patch = vtk.vtkMultiBlockDataSet(), vtk.vtkGeometryFilter()
        patch.SetInputData(grid)
        patch.Update()
        blocks.SetBlock(0, patch.GetOutput())
        blocks.SetBlock(1, grid)
        grid = blocks
    elif path.suffix == ".vti":
        image.GetCellData().ShallowCopy(data)
        grid = image
    writer.SetFileName(str(path))
    writer.SetInputDataObject(grid)
    writer.Write()


def write_checkpoint(path):
    mesh = fd.BoxMesh(5, 4, 3, *SIZE, comm=MPI.COMM_SELF, name="theirs")
    _, y, z = fd.SpatialCoordinate(mesh)
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2), name="U")
    viscosity = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="nut")
    with fd.CheckpointFile(str(path), "w", comm=MPI.COMM_SELF) as file:
        file.save_function(velocity.interpolate(fd.as_vector([1 + z / 4, 0, 0])))
        file.save_function(viscosity.interpolate(0.1 + y / 10))


def transport(folder, write, file="flow.vtu", field="U", top=4, faces=("xmin", "xmax")):
    comm = MPI.COMM_WORLD
    if comm.rank == 0:
        (folder / "sensors.csv").write_text("name,x,y,z\nA,10,4,1\n")
        write(folder / file)
    case = {
        "domain": {"box": [[0, 0, 0], [12, 8, top]], "vertices": [13, 9, 5]},
        "time": {"end": 1, "steps": 1},
        "transport": {
            "velocity": {"file": folder / file, "field": field},
            "diffusivity": {"file": folder / file, "field": "nut", "factor": 2},
        },
        "boundary": dict.fromkeys(faces, "open"),
        "sensors": {"positions": folder / "sensors.csv"},
    }
    return read_case(case, with_readings=False).build_transport()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("write", "file"),
    [
        (write_vtu, "flow.vtu"),
        (lambda path: write_vtu(path, on_cells=False), "flow.vtu"),
        (write_checkpoint, "flow.h5"),
        *((write_vtu, f"flow{ending}") for ending in list(WRITERS)[1:]),
    ],
    ids=["cells", "points", "checkpoint", *list(WRITERS)[1:]],
)
def test_fields_on_another_mesh_come_over(shared_folder, write, file):
    found = transport(shared_folder, write, file)
    centres = cell_corners(found.mesh).mean(axis=1)
    np.testing.assert_allclose(found.velocity.dat.data_ro, shear(centres), atol=0.09)
    assert abs(found.diffusivity.dat.data_ro.T - 0.2 - centres[:, 1] / 5).max() < 0.04


@pytest.mark.parallel
@pytest.mark.slow
def test_a_hole_is_solid_and_the_flow_is_made_to_go_around_it(shared_folder, caplog):
    with caplog.at_level(logging.WARNING, "spacetime"):
        found = transport(shared_folder, lambda path: write_vtu(path, hole=True))
    mesh, velocity = found.mesh, found.velocity
    normal = fd.FacetNormal(mesh)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(SIZE.prod() - 8)
    assert fd.assemble(abs(fd.jump(velocity, normal)) * fd.dS) < 1e-4
    assert fd.assemble(abs(fd.dot(velocity, normal)) * fd.ds((3, 4, 5, 6, 7))) < 1e-5
    z = fd.SpatialCoordinate(mesh)[2]
    given = fd.as_vector([1 + z / 4, 0, 0])
    change = 100 * fd.norm(velocity - given) / fd.norm(given)
    if mesh.comm.rank == 0:
        said = float(caplog.text.partition("changed it by ")[2].partition("%")[0])
        assert said == pytest.approx(change, rel=0.15)
        assert "8 cube(s) of the box, which are taken as solid" in caplog.text
    assert wall_crossings(found, DiscreteTransport(found, spacetime.TimeGrid(0, 1, 1))) == []


def test_components_may_have_an_array_each(tmp_path):
    corners = np.indices((2, 2, 2)).reshape(3, -1)[::-1].T * SIZE
    table = np.column_stack([corners, shear(corners), np.ones(8)])
    head = 'TITLE = "room"\nVARIABLES = "X" "Y" "Z" "U" "V" "W" "nut"\nZONE I=2, J=2, K=2, F=POINT'
    write = partial(np.savetxt, X=table, header=head, comments="")
    found = transport(tmp_path, write, "flow.tec", ["U", "V", "W"])
    centres = cell_corners(found.mesh).mean(axis=1)
    np.testing.assert_allclose(found.velocity.dat.data_ro, shear(centres), atol=0.09)


def cut_short(path):
    write_vtu(path)
    path.write_bytes(path.read_bytes()[:3000])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"top": 9}, r"does not cover the domain.*reaches from \(0, 0, 0\) to \(12, 8, 4\)"),
        ({"field": "u"}, "no field 'u' .did you mean 'U'.*it has U, nut"),
        ({"field": "nut"}, "has 1 component.*needs 3"),
        ({"faces": ()}, "would change it by .*open the faces"),
        ({"write": cut_short}, "no whole .vtu file"),
        ({"write": cut_short, "file": "flow.vtk"}, "no whole .vtk file"),
        ({"write": lambda path: write_vtu(path, lambda p: p * np.nan)}, "not finite"),
        (
            {"write": lambda path: path.write_text("x"), "file": "flow.h5"},
            "no Firedrake checkpoint",
        ),
        ({"write": write_checkpoint, "file": "flow.h5", "top": 9}, "does not cover"),
        (
            {"write": lambda path: path.write_text("x"), "file": "flow.csv"},
            "a `field` is read from a file that VTK knows",
        ),
    ],
)
def test_what_cannot_be_mapped_is_refused(shared_folder, settings, message):
    with pytest.raises(spacetime.InputError, match=message):
        transport(shared_folder, **{"write": write_vtu} | settings)


@pytest.mark.parametrize("command", ["check", "simulate", "locate", "invert"])
def test_every_command_tells_of_a_wind_through_a_wall(command, tmp_path, monkeypatch, capsys):
    words = {"check": [], "simulate": ["--source", "1"]}.get(command, ["--no-plots"])
    case = DATA / "faults/wind-through-wall/case.toml"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["spacetime", command, str(case), *words])
    assert main() == 0
    printed = capsys.readouterr().out
    assert printed.count("crosses") == printed.count('crosses the closed boundary "building"') == 1
    if command == "locate":
        assert any("crosses" in each for each in spacetime.load("results").report["warnings"])


@pytest.mark.parallel
def test_a_turning_wind_crosses_a_wall_and_one_along_it_does_not():
    def crossings(velocity, **faces):
        stated = spacetime.Transport(spacetime.Box([0] * 3, SIZE, [4] * 3), 1.0, velocity, **faces)
        return wall_crossings(stated, DiscreteTransport(stated, spacetime.TimeGrid(0, 4, 4)))

    assert crossings([1.0, 0, 0], open_boundaries=[1, 2]) == []
    turning = spacetime.Series([0, 3, 4], [[1, 0, 0], [1, 0, 0], [1, 1, 0]])
    assert [each[41] for each in crossings(turning, open_boundaries=[1, 2])] == ["3", "4"]
    assert [each[41] for each in crossings([1.0, 0, 0], flux={1: 0.0, 2: 0.0})] == ["1"]


@pytest.mark.slow
@pytest.mark.skipif(not STATION.exists(), reason="the shared station is absent")
def test_openfoams_flow_gives_its_concentrations(launch, tmp_path):
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    reader, centres = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkCellCenters()
    reader.SetFileName(str(STATION / "flow.vtu"))
    centres.SetInputConnection(reader.GetOutputPort())
    centres.Update()
    points = vtk_to_numpy(centres.GetOutput().GetPoints().GetData())
    theirs = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("s0"))
    counts = (theirs > theirs.max() / 100) & (np.linalg.norm(points - [-9, 1, 1.5], axis=1) > 6)
    rows = [f"p{k},{x},{y},{z}" for k, (x, y, z) in enumerate(points[counts])]
    (tmp_path / "sensors.csv").write_text("\n".join(["name,x,y,z", *rows]))
    (tmp_path / "leaks.csv").write_text("x,y,z,rate\n-9,1,1.5,1\n")
    faces = "\n".join(f'{face} = "open"' for face in ("xmin", "xmax", "ymin", "ymax", "zmax"))
    (tmp_path / "case.toml").write_text(f"""
        domain = {{ box = [[-44, -44, 0], [60, 60, 24]], vertices = [53, 53, 13] }}
        time = {{ end = 600, steps = 10 }}
        sensors = {{ positions = "sensors.csv" }}
        [transport]
        velocity = {{ file = "{STATION}/flow.vtu", field = "U" }}
        diffusivity = {{ file = "{STATION}/flow.vtu", field = "nut", factor = {1 / 0.7} }}
        [boundary]
        {faces}""")
    words = tmp_path / "case.toml", "--leaks", tmp_path / "leaks.csv", "--out", tmp_path
    assert launch("spacetime", "simulate", *words, ranks=2).returncode == 0
    ratios = (
        np.loadtxt(tmp_path / "readings.csv", delimiter=",", skiprows=1)[-1, 1:] / theirs[counts]
    )
    assert np.mean((ratios > 0.5) & (ratios < 2)) >= 0.8
