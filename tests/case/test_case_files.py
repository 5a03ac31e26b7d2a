import shutil

import firedrake as fd
import numpy as np
import pytest
from folders import DATA

import spacetime
from spacetime.case.file import read_case


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "small-box", tmp_path / "case")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def test_values_reach_the_model(folder):
    edit(
        folder / "case.toml",
        "zmax = { flux = 0.0 }",
        "zmax = { flux = 2 }\n[initial]\nconcentration = 3",
    )
    edit(folder / "case.toml", "ymin = { concentration = 0.0 }", "ymin = { concentration = 1.5 }")
    transport = read_case(folder / "case.toml").build_transport()
    assert transport.concentration == {1: 0, 2: 0, 3: 1.5, 4: 0}
    assert (transport.flux, transport.initial) == ({5: 0, 6: 2}, 3)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.toml", "diffusivity", "difusivity", r"\[transport\].*did you mean 'diffusivity'"),
        ("case.toml", "[regularisation]", "[regularization]", "did you mean 'regularisation'"),
        ("case.toml", "steps = 8", "", r"case.toml, \[time\]: 'steps' is missing"),
        ("case.toml", "steps = 8", "steps = 8.5", "whole number"),
        ("case.toml", "steps = 8", "steps = ", "not valid TOML.*line 8"),
        ("case.toml", "end = 1.0", "end = 0.0", "end time must be above 0"),
        ("case.toml", "[7, 7, 7]", "[7, 1, 7]", "vertices along y"),
        ("case.toml", "[7, 7, 7]", "7", "a number for each axis"),
        ("case.toml", "[2.0, 2.0, 2.0]", "[2.0, 2.0, -3.0]", "upper z must be above -2"),
        ("case.toml", "diffusivity = 1.0", "diffusivity = nan", "finite number"),
        ("case.toml", "[1.0, 1.0, 1.0]", "[1.0, true, 1.0]", "component of velocity"),
        ("case.toml", "xmin =", "left =", r"no boundary 'left'; the mesh has xmin \(1\), xmax"),
        ("case.toml", "{ flux = 0.0 }", "{ flux = 0, concentration = 1 }", "either"),
        ("case.toml", "{ flux = 0.0 }", "0.0", r"\[boundary.zmin\]: expected a table"),
        ("case.toml", '"h1-h1"', '"h2"', "h1-h1, h1-l2"),
        ("case.toml", "beta_space = 0.0036", "beta_space = 0", "beta_space must be above 0"),
        ("case.toml", '"sensors.csv"', '"absent.csv"', "cannot read .*absent.csv"),
        ("case.toml", "diffusivity = 1.0", "diffusivity = [1, 0, 1]", "must be above 0"),
        ("case.toml", "diffusivity = 1.0", 'diffusivity = "1 - 2"', "must be above 0"),
        ("case.toml", "diffusivity = 1.0", 'diffusivity = "1 + w"', "diffusivity.*no name 'w'"),
        ("case.toml", "diffusivity = 1.0", "diffusivity = 1\ndecay = -1", "decay must be at least"),
        ("case.toml", "diffusivity = 1.0", 'diffusivity = 1\ndecay = "t"', "no name 't'"),
        ("case.toml", "beta_space = 0.0036", 'beta_space = "atuo"', "Did you mean 'auto'"),
        ("case.toml", '"h1-h1"', '"compact"', "needs nonnegative"),
        ("case.toml", '"h1-h1"', '"h1-h1"\nregion = [1, 2]', "lower and upper corner"),
        ("case.toml", "[domain]", '[domain]\nmesh = "a.msh"', "'box' is out of place"),
        ("case.toml", "start = 0.0\nend = 1.0", "start = 5\nend = 6", "they run from 0 to 1"),
        ("case.toml", "end = 1.0", "end = 2024-01-01", "numbers, the other dates"),
        ("case.toml", "[sensors]", "[sensors]\nnoise = 1", "unknown key 'noise'.*_noise"),
        (
            "case.toml",
            "[sensors]",
            "[sensors]\nfactor = { S999 = 2 }",
            "'S999', which is no sensor",
        ),
        (
            "case.toml",
            "[sensors]",
            "[sensors]\nabsolute_noise = { S001 = 2 }",
            "for all sensors or",
        ),
        ("sensors.csv", "S002,1.705", "S002,17.05", r"S002 at \(17.05, .* is outside"),
    ],
)
def test_a_fault_is_named(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(spacetime.InputError, match=message):
        read_case(folder / "case.toml")


def test_weights_are_automatic_unless_given(folder):
    edit(folder / "case.toml", "beta_space = 0.0036", "")
    regularisation = read_case(folder / "case.toml").regularisation
    assert (regularisation.beta_time, regularisation.beta_space) == (3.6e-5, "auto")


def test_sensors_take_their_properties_from_numbers_names_or_columns(folder):
    (folder / "sensors.csv").write_text("name,x,y,z,Sigma\nS001,0,0,0,0.1\nS002,1,0,0,0.3\n")
    settings = (
        'absolute_noise = "sigma"\nrelative_noise = "2%"\nfactor = { s002 = 5 }\nbackground = 2'
    )
    edit(folder / "case.toml", "[sensors]", f"[sensors]\n{settings}")
    readings = read_case(folder / "case.toml").readings
    found = readings.absolute_noise, readings.relative_noise, readings.factor, readings.background
    np.testing.assert_array_equal(found, [[0.1, 0.3], [0.02, 0.02], [1, 5], [2, 2]])


@pytest.mark.parallel
@pytest.mark.slow
def test_formulas_and_tables_give_the_model_of_the_api(comm, shared_folder):
    if comm.rank == 0:
        (shared_folder / "wind.csv").write_text("Time;Speed;Direction\n0;1,5;270\n1;1,5;180\n")
        (shared_folder / "mixing.csv").write_text("time,kx,ky,kz\n0,1,2,3\n1,2,2,1\n")
        (shared_folder / "drone.csv").write_text("time,sensor,x,y,z\n0,D,0,0,0\n1,D,1,1,0.5\n")
        (shared_folder / "case.toml").write_text("""
            domain = { box = [[0, 0, 0], [1, 1, 1]], vertices = [3, 3, 4], grading = [1, 1, 4] }
            time = { end = 1, steps = 3 }
            initial = { concentration = "x*y" }
            boundary = { xmin = { concentration = "t*y" }, ZMAX = { flux = "t^2" }, xmax = "open" }
            sensors = { paths = "drone.csv" }
            [transport]
            diffusivity = { file = "mixing.csv" }
            velocity = { file = "wind.csv", profile = "1 + z" }
            decay = "2*x"
        """)
    case = read_case(shared_folder / "case.toml", with_readings=False)
    from_case = case.build_transport()
    x, y, z = fd.SpatialCoordinate(from_case.mesh)
    wind = spacetime.Series([0, 1], [[1.5, 0, 0], [0, 1.5, 0]])
    from_api = spacetime.Transport(
        from_case.mesh,
        spacetime.Series([0, 1], [[1, 2, 3], [2, 2, 1]]),
        lambda t: (1 + z) * wind(t),
        initial=x * y,
        concentration={1: lambda t: t * y},
        flux={6: lambda t: t * t},
        decay=2 * x,
        open_boundaries=[2],
    )
    found, expected = (
        list(spacetime.march(model, case.time, 1.0))[-1].dat.data_ro
        for model in (from_case, from_api)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)
    heights = np.unique(np.concatenate(comm.allgather(from_case.mesh.points[:, 2])))
    np.testing.assert_allclose(heights, np.array([0, 1, 3, 7]) / 7)
    assert case.readings.paths["D"].at(np.array([0.5])).tolist() == [[0.5, 0.5, 0.25]]
