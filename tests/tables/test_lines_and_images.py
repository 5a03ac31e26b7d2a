"""Tables with one axis, and tables with no times."""

import shutil
from importlib.resources import files

import pytest

from spacetime.case.file import read_case


def read(folder, kind, **tables):
    shutil.copytree(files("spacetime.cli") / kind, folder, dirs_exist_ok=True)
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    return read_case(folder / "case.toml").readings


@pytest.mark.parametrize("gap", ["", "NaN", "n/a"])
def test_a_first_gauge_without_a_position_is_told_of(tmp_path, caplog, gap):
    readings = read(tmp_path, "river", sensors=f"name,x\nintake,{gap}\nbridge,1500\n")
    assert readings.positions.tolist() == [[1500]]
    assert "from row 2, are left out (no position)" in caplog.text


def test_a_position_with_a_narrow_space_is_no_note(tmp_path):
    readings = read(tmp_path, "river", sensors="name;x\nintake;400\nbridge;1\u202f500\n")
    assert readings.positions.tolist() == [[400], [1500]]


@pytest.mark.parametrize(
    "text",
    [
        "sensor,value\nb,6.5\nc,\na,6\n",
        "a;b\n6;6,5\n",
        "sensor,value,valid\na,6,true\nb,6.5,true\n",
        "time,a,b\n0,5,6.5\n60,7,\n",
    ],
)
def test_steady_readings_are_long_or_wide_and_are_averaged(tmp_path, text):
    readings = read(tmp_path, "image", sensors="name,x,y\na,0,0\nb,10,0\nc,20,0\n", readings=text)
    sensors, _, values = readings.records
    assert [values[sensors == k].mean() for k in set(sensors)] == [6, 6.5]
