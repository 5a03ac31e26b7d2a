"""Coarse levels that are nested in the fine one, in space and in time."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..errors import OptionError
from ..grids import find_diagonal, find_grid, grid_space
from ..tensor.system import CoarseSpace, System, tridiagonal
from .decomposition import SpaceTimeSystem


def nested_space(system: SpaceTimeSystem, ratio: int, option: str) -> CoarseSpace:
    """The P1 space on a mesh `ratio` times coarser. `option` is the ratio's name, for messages."""
    vertices = system.vertices
    if ratio == 1:
        rows = sp.eye_array(vertices.owned, vertices.size, k=vertices.start, format="csr")
        return CoarseSpace(rows, vertices, vertices.allgather(system.coordinates))
    if system.hierarchy:
        if ratio not in system.hierarchy:
            ratios = ", ".join(map(str, system.hierarchy))
            raise OptionError(
                f"{option} {ratio} is not in the mesh's hierarchy, which has {ratios}"
            )
        return system.hierarchy[ratio]()
    grid = find_grid(vertices, system.coordinates)
    if grid is None:
        raise OptionError(
            "two levels need a box, or the finest mesh of a Firedrake MeshHierarchy; "
            f"{option} 1 coarsens time alone"
        )
    for axis, planes in zip("xyz", grid.shape, strict=False):
        if (planes - 1) % ratio:
            counts = " or ".join(str(cells + 1) for cells in _multiples_near(planes - 1, ratio))
            raise OptionError(
                f"{option} {ratio} does not divide the {planes - 1} cells along {axis}; "
                f"it needs {counts} vertices there, not {planes}"
            )
    kept = [np.arange(0, planes, ratio) for planes in grid.shape]
    return grid_space(vertices, grid, kept, find_diagonal(vertices, grid, system.matrices[0]))


def time_interpolation(levels: int, ratio: int, option: str) -> np.ndarray:
    """(fine levels, coarse levels): linear interpolation from steps `ratio` times longer."""
    steps = levels - 1
    if not steps:
        return np.ones((1, 1))
    if steps % ratio:
        counts = " or ".join(map(str, _multiples_near(steps, ratio)))
        raise OptionError(f"{option} {ratio} does not divide the {steps} steps; it needs {counts}")
    distances = np.arange(levels)[:, None] / ratio - np.arange(steps // ratio + 1)
    return np.maximum(1 - abs(distances), 0)


def _multiples_near(count: int, ratio: int) -> list[int]:
    below = count - count % ratio
    return [multiple for multiple in (below, below + ratio) if multiple]


def time_restrictions(fixed_levels: np.ndarray, interpolation: np.ndarray) -> np.ndarray:
    """(fields, coarse levels, fine levels): each equation's coarse test functions, in fine ones.

    An equation whose first or last level is given has a row for each step, and a long step's row
    is the sum of its short steps'. The others are tested with hat functions.
    """
    fine, coarse = interpolation.shape
    ratio = (fine - 1) // (coarse - 1)
    restrictions = np.array([interpolation.T] * fixed_levels.shape[1])
    restrictions[fixed_levels[0]] = np.arange(coarse)[:, None] == -(-np.arange(fine) // ratio)
    restrictions[fixed_levels[-1]] = np.arange(coarse)[:, None] == np.arange(fine) // ratio
    return restrictions


def with_longer_steps(system: System, interpolation: np.ndarray) -> System:
    """The same equations, discretised with the coarse steps."""
    if system.levels == 1:
        return system
    restrictions = time_restrictions(system.fixed_levels, interpolation)
    ratio = (system.levels - 1) // (interpolation.shape[1] - 1)

    def coarse_bands(bands: np.ndarray, row: int) -> np.ndarray:
        matrix = restrictions[row] @ (tridiagonal(bands) @ interpolation)
        lower, upper = np.append(0, matrix.diagonal(-1)), np.append(matrix.diagonal(1), 0)
        result = np.array([lower, matrix.diagonal(), upper])
        # What cancels exactly in theory must not leave a band of rounding errors.
        return np.where(abs(result) > 1e-13 * abs(result).max(), result, 0)

    sensors = system.sensors
    means = restrictions[sensors.row] / restrictions[sensors.row].sum(axis=1, keepdims=True)
    return replace(
        system,
        terms=[replace(term, bands=coarse_bands(term.bands, term.row)) for term in system.terms],
        sensors=replace(
            sensors,
            bands=coarse_bands(sensors.bands, sensors.row),
            weights=sensors.weights @ means.T,
        ),
        fixed_levels=system.fixed_levels[::ratio],
        active_set=system.active_set
        and replace(system.active_set, freedom=system.active_set.freedom[:, ::ratio]),
    )
