"""The paper's appendix in dense NumPy, for a box with constant coefficients.

It shares no code with the package, and does not use Firedrake.
"""

from itertools import combinations, permutations, product

import numpy as np


class Box:
    def __init__(self, lower, upper, vertices):
        axes = [np.linspace(*each) for each in zip(lower, upper, vertices, strict=True)]
        self.points = np.array(list(product(*axes)))
        strides = np.array([vertices[1] * vertices[2], vertices[2], 1])
        self.cells = [
            np.cumsum([strides @ corner, *strides[list(order)]])
            for corner in product(*(range(count - 1) for count in vertices))
            for order in permutations(range(3))
        ]

    def hats(self, cell):
        """Column k holds the constant and the gradient of the cell's hat function k."""
        return np.linalg.inv(np.column_stack([np.ones(4), self.points[cell]]))

    def matrices(self, velocity):
        """Mass, stiffness and convection."""
        result = np.zeros((3, len(self.points), len(self.points)))
        for cell in self.cells:
            hats = self.hats(cell)
            volume, gradients = 1 / abs(6 * np.linalg.det(hats)), hats[1:]
            place = np.ix_(cell, cell)
            result[0][place] += volume * (1 + np.eye(4)) / 20
            result[1][place] += volume * gradients.T @ gradients
            result[2][place] += volume / 4 * (np.array(velocity) @ gradients)
        return result

    def evaluation(self, positions):
        rows = np.zeros((len(positions), len(self.points)))
        for row, position in zip(rows, positions, strict=True):
            weights = [np.append(1, position) @ self.hats(cell) for cell in self.cells]
            best = np.argmax(np.min(weights, axis=1))
            row[self.cells[best]] = weights[best]
        return rows

    def face_load(self, on_face):
        """The integral of each hat function over a face of the box."""
        load = np.zeros(len(self.points))
        for cell in self.cells:
            for corners in map(list, combinations(cell, 3)):
                if on_face[corners].all():
                    a, b, c = self.points[corners]
                    load[corners] += np.linalg.norm(np.cross(b - a, c - a)) / 6
        return load


def solve(box, times, *more):
    """(C, G, f), each (levels, vertices)."""
    return np.linalg.solve(*system(box, times, *more)).reshape(3, len(times), -1)


def system(box, times, diffusivity, velocity, fixed, given, flux_loads, positions, data, penalty):
    """The matrix and the right-hand side, by field, level and vertex.

    `given[n]` is C at level 0, and on the fixed vertices later. `data` is (steps, sensors), NaN
    where there are none.
    """
    levels, size, step = len(times), len(box.points), times[1] - times[0]
    mass, stiffness, convection = box.matrices(velocity)
    half = step / 2 * (diffusivity * stiffness + convection)
    in_space = penalty.beta_space * (stiffness if penalty.penalty == "h1-h1" else mass)
    evaluation = box.evaluation(positions)
    matrix, rhs = np.zeros((3, levels, size) * 2), np.zeros((3, levels, size))
    C, G, F = range(3)
    for n in range(1, levels):
        seen = ~np.isnan(data[n - 1])
        sensors = evaluation[seen]
        rhs[C, n] = flux_loads[n - 1]
        rhs[G, n - 1] = step * sensors.T @ data[n - 1, seen]
        for level, sign in ((n - 1, -1), (n, 1)):
            matrix[C, n, :, C, level] = half + sign * mass
            matrix[C, n, :, F, level] = -step / 2 * mass
            matrix[G, n - 1, :, G, level] = half.T - sign * mass
            matrix[G, n - 1, :, C, level] = step / 2 * sensors.T @ sensors
            for row in (n - 1, n):
                time_mass = step / 3 if row == level else step / 6
                time_stiffness = 1 / step if row == level else -1 / step
                matrix[F, row, :, G, level] -= time_mass * mass
                matrix[F, row, :, F, level] += penalty.beta_time * time_stiffness * mass
                matrix[F, row, :, F, level] += time_mass * in_space
    is_given = np.zeros(rhs.shape, bool)
    is_given[:F, :, fixed] = is_given[C, 0] = is_given[G, -1] = True
    rhs[is_given] = np.array([given, 0 * given, 0 * given])[is_given]
    matrix = matrix.reshape(rhs.size, rhs.size)
    matrix[is_given.ravel()] = np.eye(rhs.size)[is_given.ravel()]
    return matrix, rhs.ravel()
