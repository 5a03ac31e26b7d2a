import errno
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from appendix import Box
from examples import LOWER, UPPER, in_sorted_order, plain_problem

import spacetime
from spacetime.views.slices import Slicer, cut_at

WITHOUT_PLOTS = {
    ".spacetime-files.json",
    "result.h5",
    "report.json",
    "result.xdmf",
    "tracks.csv",
    "emission.csv",
    "sensor-fit.csv",
}


@pytest.fixture(scope="module")
def result():
    return spacetime.solve(plain_problem((5, 4, 3)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_result_file_has_one_order_on_any_ranks(result, shared_folder):
    result.save(shared_folder, plots=False)
    box = Box(LOWER, UPPER, (5, 4, 3))
    with h5py.File(shared_folder / "result.h5", locking=False) as file:
        assert file.attrs["format"] == 1
        assert json.loads(file.attrs["settings"])["transport"]["diffusivity"] == 0.7
        assert "firedrake" in json.loads(file.attrs["versions"])
        np.testing.assert_allclose(file["vertices"], box.points, atol=1e-14)
        np.testing.assert_allclose(file["times"], [0, 0.2, 0.4, 0.6])
        cells = file["cells"][:]
        for field in ("source", "concentration", "adjoint"):
            expected = in_sorted_order(result.problem.transport.mesh, getattr(result, field))
            np.testing.assert_array_equal(file[field], expected.T)
    assert np.sort(cells).tolist() == sorted(cell.tolist() for cell in box.cells)
    assert (np.linalg.det(box.points[cells[:, 1:]] - box.points[cells[:, :1]]) > 0).all()


@pytest.mark.parallel
def test_a_failure_while_writing_leaves_the_earlier_result(
    result, shared_folder, monkeypatch, comm
):
    result.save(shared_folder)
    before = contents(shared_folder)
    assert set(before) == WITHOUT_PLOTS | {
        "determined.png",
        "report.html",
        "sensitivity.png",
        "source.png",
        "tracks.png",
    }
    comm.Barrier()

    def disk_full(*arguments):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(Path, "write_text", disk_full)
    with pytest.raises(spacetime.InputError, match="No space left on device"):
        result.save(shared_folder, plots=False, settings={"run": 2})
    comm.Barrier()
    assert contents(shared_folder) == before


def test_an_earlier_figure_does_not_outlive_its_result(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    result.save(tmp_path, plots=False)
    assert set(contents(tmp_path)) == WITHOUT_PLOTS | {"notes.txt"}


@pytest.mark.parametrize("height", [0.5, 0.7, 0.875, 1.25])
def test_a_slice_covers_the_box_once(height):
    box = Box(LOWER, UPPER, (4, 3, 3))
    cut = cut_at(box.points[:, 2], np.array(box.cells), height)
    x, y, z = (cut.interpolate(axis).reshape(-1, 3) for axis in box.points.T)
    areas = abs(np.linalg.det(np.stack([x, y, np.ones_like(x)], axis=1))) / 2
    assert areas.sum() == pytest.approx(1.5)
    np.testing.assert_allclose(z, height)
    image = Slicer(box.points, np.array(box.cells)).image(box.points @ [1, 10, 100], height)
    y, x = ((np.arange(count) + 0.5) / count for count in image.shape)
    np.testing.assert_allclose(image, x + 10 * (1.5 * y[:, None] - 1) + 100 * height)


@pytest.mark.parallel
def test_a_failure_while_drawing_keeps_the_result(result, shared_folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "spacetime.views.report_page", None)
    with pytest.raises(ImportError, match=r"result is saved in .*ModuleNotFoundError"):
        result.save(shared_folder)
    assert set(contents(shared_folder)) == WITHOUT_PLOTS
    assert spacetime.load(shared_folder).converged


def test_a_result_loads_while_h5py_has_it_open(result, tmp_path):
    result.save(tmp_path, plots=False)
    with h5py.File(tmp_path / "result.h5"):
        assert spacetime.load(tmp_path).iterations == result.iterations
