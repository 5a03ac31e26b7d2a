import shutil

import numpy as np
import pytest
from examples import DATA

import spacetime
from spacetime.reading.case import read_case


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
        ("case.toml", "[7, 7, 7]", "7", "three numbers"),
        ("case.toml", "[2.0, 2.0, 2.0]", "[2.0, 2.0, -3.0]", "upper z must be above -2"),
        ("case.toml", "diffusivity = 1.0", "diffusivity = nan", "finite number"),
        ("case.toml", "[1.0, 1.0, 1.0]", "[1.0, true, 1.0]", "component of velocity"),
        ("case.toml", "xmin =", "left =", "it takes xmin, xmax"),
        ("case.toml", "{ flux = 0.0 }", "{ flux = 0, concentration = 1 }", "either"),
        ("case.toml", "{ flux = 0.0 }", "0.0", r"\[boundary.zmin\]: expected a table"),
        ("case.toml", '"h1-h1"', '"h2"', "h1-h1, h1-l2"),
        ("case.toml", "beta_space = 0.0036", "beta_space = 0", "beta_space must be above 0"),
        ("case.toml", '"sensors.csv"', '"absent.csv"', "cannot read .*absent.csv"),
        ("sensors.csv", "name,x", "name,east", "one column named 'x'"),
        ("sensors.csv", "S002", "S001", "line 3: the sensor S001 is on line 2 too"),
        ("sensors.csv", "0.045", "", "line 2, column 'x': '' is not a number"),
        ("readings.csv", "S002", "S999", "column 'S999' is no sensor"),
        ("readings.csv", "S002", "S001", "column 'S001' appears twice"),
        ("readings.csv", "0.041368", "high", "line 3, column 'S002': 'high' is not a number"),
        ("readings.csv", "0.041368", "0,041368", "line 3: 62 values"),
        ("readings.csv", "\n0.25,", "\n0.125,", "line 4: the time 0.125 is on line 3 too"),
    ],
)
def test_a_fault_is_named(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(spacetime.InputError, match=message):
        read_case(folder / "case.toml")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(",", " ; ").encode(),
        lambda text: ("\n" + text.replace("\n", ",\n") + ",,,\n").encode(),
        lambda text: text.replace("time", "Time").replace("x,y,z", "X,Y,Z").encode(),
    ],
)
def test_tables_saved_another_way_give_the_same_readings(folder, save):
    for name in ("sensors.csv", "readings.csv"):
        (folder / name).write_bytes(save((folder / name).read_text()))
    readings = read_case(folder / "case.toml").readings
    expected = np.loadtxt(DATA / "small-box/readings.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([readings.times, readings.values]), expected)
    assert readings.positions[1].tolist() == [1.705, -0.715, -0.291]


def test_columns_are_matched_by_name_and_blanks_are_gaps(folder):
    (folder / "readings.csv").write_text("S003,time,S001\n5,0,\nNaN,1,7\n")
    values = read_case(folder / "case.toml").readings.values
    np.testing.assert_array_equal(values[:, :3], [[np.nan, np.nan, 5], [7, np.nan, np.nan]])
