"""Finite volumes on a staggered grid: neighbours, convection and diffusion, and their matrices.

A field is a flat array over the cells and one layer around them. A velocity or a flux along an axis
belongs to the face ahead of its cell.

The arrangement is that of Harlow and Welch (Phys. Fluids 8, 1965).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...solvers.krylov import chosen_options, configured_solver
from .grid import WindGrid

AXES = range(3)
REAL = np.float32


class Equation(NamedTuple):
    """diagonal * change - the sum of couplings * the neighbours' changes = residual"""

    residual: np.ndarray
    diagonal: np.ndarray
    couplings: Sequence[np.ndarray]  # ahead and behind, for each axis


class ControlVolumes:
    """`is_open` are the cells of air, and those beyond the sides and the top."""

    def __init__(self, grid: WindGrid) -> None:
        is_open = np.pad(~grid.is_solid, 1, constant_values=True)
        is_open[..., 0] = False
        self.shape, self.is_open = is_open.shape, is_open.ravel()
        self.is_air = np.pad(~grid.is_solid, 1).ravel()
        self.strides = self.shape[1] * self.shape[2], self.shape[2], 1
        self.widths = [self.along(a, np.pad(grid.widths[a], 1, "edge")) for a in AXES]
        self.gaps = [self.mean_ahead(self.widths[a], a) for a in AXES]  # between the centres
        self.volumes = self.widths[0] * self.widths[1] * self.widths[2]
        self.areas = [self.volumes / each for each in self.widths]

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        shaped = np.expand_dims(values, [each for each in AXES if each != axis])
        return np.broadcast_to(shaped.astype(REAL), self.shape).ravel()

    def ahead(self, field: np.ndarray, axis: int) -> np.ndarray:
        return np.concatenate((field[self.strides[axis] :], field[: self.strides[axis]]))

    def behind(self, field: np.ndarray, axis: int) -> np.ndarray:
        return np.concatenate((field[-self.strides[axis] :], field[: -self.strides[axis]]))

    def mean_ahead(self, field: np.ndarray, axis: int) -> np.ndarray:
        return (self.ahead(field, axis) + field) * 0.5

    def jump(self, field: np.ndarray, axis: int) -> np.ndarray:
        return self.ahead(field, axis) - field

    def outflow(self, flux: np.ndarray, axis: int) -> np.ndarray:
        return flux - self.behind(flux, axis)

    def transport(
        self,
        field: np.ndarray,
        fluxes: Sequence[np.ndarray],
        conductances: Sequence[np.ndarray],
        has_slope: np.ndarray | None = None,
    ) -> Equation:
        """Upwind convection, and diffusion. Where a value `has_slope`, the residual is of second
        order, with van Leer's limiter."""
        residual, diagonal, couplings = np.zeros_like(field), np.zeros_like(field), []
        for axis, flux, conductance in zip(AXES, fluxes, conductances, strict=True):
            forward, jump = np.maximum(flux, 0), self.jump(field, axis)
            backward, last_jump = forward - flux, self.behind(jump, axis)
            ahead, behind = conductance + backward, self.behind(conductance + forward, axis)
            residual += ahead * jump - behind * last_jump
            diagonal += ahead + behind
            couplings += [ahead, behind]
            if has_slope is not None:
                total = jump + last_jump
                rise = has_slope * np.maximum(jump * last_jump, 0) * total / (total * total + 1e-12)
                residual -= self.outflow(forward * rise + backward * self.ahead(rise, axis), axis)
        return Equation(residual, diagonal, couplings)


class Unknowns:
    """Some of a field's values, with the PETSc matrix and solver of their equation."""

    def __init__(
        self, cells: ControlVolumes, is_free: np.ndarray, options: Mapping[str, object], prefix: str
    ) -> None:
        self.places, size = np.flatnonzero(is_free), len(is_free)
        numbers = np.where(is_free, is_free.cumsum() - 1, -1)
        offsets = [0, *(sign * stride for stride in cells.strides for sign in (1, -1))]
        columns = numbers[(self.places[:, None] + offsets) % size]
        rows, slots = np.nonzero(columns >= 0)
        pattern = sp.csr_array((slots * size + self.places[rows], (rows, columns[rows, slots])))
        self._entries, self._values = pattern.data, np.ones(pattern.nnz)
        self._signs = np.where(pattern.data < size, 1, -1).astype(REAL)
        arrays = *(a.astype(PETSc.IntType) for a in (pattern.indptr, pattern.indices)), self._values
        self._matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, arrays, comm=PETSc.COMM_SELF)
        self._change, self._residual = self._matrix.createVecs()
        self._options, self._prefix = {**options, **chosen_options({}, prefix)}, prefix
        self.solver: PETSc.KSP = None

    def assemble(self, diagonal: np.ndarray, couplings: Sequence[np.ndarray]) -> None:
        entries = np.concatenate([diagonal, *couplings]).take(self._entries, mode="wrap")
        np.multiply(entries, self._signs, out=self._values)
        self._matrix.assemble()
        self._matrix.stateIncrease()
        if self.solver is None:
            with configured_solver(self._matrix, self._options, self._prefix) as self.solver:
                pass

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The whole field of changes."""
        self._residual.array_w[:] = residual.take(self.places, mode="wrap")
        self.solver.solve(self._residual, self._change)
        change = np.zeros_like(residual)
        change[self.places] = self._change.array_r
        return change

    def change(self, equation: Equation) -> np.ndarray:
        self.assemble(equation.diagonal, equation.couplings)
        return self.solve(equation.residual)
