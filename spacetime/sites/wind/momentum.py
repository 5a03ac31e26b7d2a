"""The steady Reynolds-averaged momentum equation with the k-epsilon model. docs/buildings.md has
the formulas. Implicit steps in pseudo-time are each followed by a projection."""

from itertools import combinations

import numpy as np

from ...problem.surface_layer import KARMAN, log_wind
from ...runtime.errors import ConvergenceError
from .field import WAKE_MIXING, Wind
from .grid import WindGrid
from .staggered import AXES, REAL, ControlVolumes, Equation, Unknowns

# Launder and Spalding (1974). The last makes the logarithmic wind a solution (Richards and Hoxey).
C_MU, C_1, C_2 = 0.09, 1.44, 1.92
SIGMA_EPSILON = KARMAN**2 / ((C_2 - C_1) * C_MU**0.5)
WALL_ROUGHNESS = 0.005  # metres
COURANT = 10.0
# Wakes swing a little for good, so the answer is a mean over a round of steps.
ROUND, MOST_ROUNDS, TOLERANCE = 12, 12, 0.025
SWEEPS = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 2}
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
PAIRS = list(combinations(AXES, 2))


class WindSolver:
    """The open wind is given at the sides. The top is open, and its stress drives the wind."""

    def __init__(self, grid: WindGrid, roughness: float) -> None:
        self._grid, self._cells = grid, (cells := ControlVolumes(grid))
        planes = np.append(grid.planes[2], grid.planes[2][-1] + grid.widths[2][-1])
        heights = np.append(planes[1] / 2, (planes[1:] + planes[:-1]) / 2)
        self._profile = cells.along(2, log_wind(heights, roughness)) * cells.is_open
        self._mixing_length = cells.along(2, KARMAN * (heights + roughness))
        self._roof_speed = float(log_wind(grid.roof_height, roughness))
        self._step = COURANT / self._roof_speed * np.sqrt(cells.areas[2])
        self._fit_to_the_profile(heights + roughness, planes + roughness)
        self._find_walls(roughness)

        is_air, is_open = cells.is_air, cells.is_open
        self._is_free = [is_air & cells.ahead(is_air if a < 2 else is_open, a) for a in AXES]
        self._passes = [is_open & cells.ahead(is_open, a) for a in AXES]
        self._components = [Unknowns(cells, each, SWEEPS, "wind_") for each in self._is_free]
        self._energy = Unknowns(cells, is_air, SWEEPS, "wind_")
        self._dissipation = Unknowns(cells, is_air & ~self._is_at_wall, SWEEPS, "wind_")
        self._face_steps = [cells.mean_ahead(self._step, a) for a in AXES]
        self._mobility = [self._is_free[a] * self._face_steps[a] / cells.gaps[a] for a in AXES]
        self._pressure = Unknowns(cells, is_air, MULTIGRID, "wind_pressure_")
        zero = np.zeros(len(is_air), REAL)
        conductances = [self._mobility[a] * cells.areas[a] for a in AXES]
        self._pressure.assemble(*cells.transport(zero, [zero] * 3, conductances)[1:])
        # Convergence is judged among the buildings.
        is_fine = np.maximum.reduce(cells.widths) < 2 * grid.cell_size
        self._core = (is_air & is_fine).astype(REAL) / np.count_nonzero(is_air & is_fine)

    def solve(self, direction: float) -> Wind:
        """For air that travels at this angle, anticlockwise from the grid's first axis."""
        cells, parts = self._cells, np.array([np.cos(direction), np.sin(direction), 0], REAL)
        velocity = [parts[a] * self._profile * self._passes[a] for a in AXES]
        energy = np.full(len(cells.is_air), C_MU**-0.5, REAL)
        dissipation, pressure = 1 / self._mixing_length, np.zeros_like(energy)
        viscosity = C_MU * energy * energy / dissipation
        self._project(velocity, 1e-2)
        mean = np.array([*velocity, viscosity])
        for _ in range(MOST_ROUNDS):
            last, mean = mean, np.zeros_like(mean)
            for _ in range(ROUND):
                production = self._accelerate(velocity, pressure, viscosity, energy)
                pressure += self._project(velocity, None)
                energy, dissipation = self._stir(
                    velocity, viscosity, production, energy, dissipation
                )
                viscosity = C_MU * energy * energy / dissipation
                mean += np.array([*velocity, viscosity]) / ROUND
            change = np.linalg.norm((mean - last)[:3], axis=0) @ self._core / self._roof_speed
            if not change > TOLERANCE:
                break
        if not np.isfinite(change):
            raise ConvergenceError("the wind among the buildings diverged")
        velocity, inner = list(mean[:3]), [slice(1, -1)] * 3
        self._project(velocity, 1e-4)
        u, v, w = (velocity[a].reshape(cells.shape)[*inner[:a], :-1, *inner[a + 1 :]] for a in AXES)
        departures = [
            0.5 * (own + cells.behind(own, a)) - parts[a] * self._profile
            for a, own in enumerate(velocity)
        ]
        wakes = WAKE_MIXING * self._grid.eddy_size * np.linalg.norm(departures, axis=0)
        mixing = ((each * cells.is_air).reshape(cells.shape)[*inner] for each in (mean[3], wakes))
        return Wind(u, v, w, next(mixing), next(mixing), float(change))

    def _fit_to_the_profile(self, centres: np.ndarray, planes: np.ndarray) -> None:
        """Factors that make the differences exact for u ~ ln z and epsilon ~ 1 / z, which change
        much within the lowest cells (Sumner and Masson 2012)."""
        low, high = centres[1:-1], centres[2:]
        geometric, along = np.sqrt(low * high), self._cells.along

        def by_layer(values: np.ndarray) -> np.ndarray:
            return along(2, np.pad(values, 1, constant_values=1))

        self._shear_factor = by_layer((high - low) / np.log(high / low) / geometric)
        self._flux_factor = by_layer(geometric / planes[1:-1])
        self._source_factor = by_layer(low**2 / (planes[:-2] * planes[1:-1]))

    def _find_walls(self, roughness: float) -> None:
        """For the logarithmic law of the wall."""
        cells = self._cells
        is_solid, is_ground = ~cells.is_open, cells.along(2, np.arange(cells.shape[2]) == 1) > 0
        self._wall_length = np.full(len(is_solid), np.inf, REAL)
        drags = []
        for axis in AXES:
            rough = np.where(is_ground & (axis == 2), roughness, WALL_ROUGHNESS).astype(REAL)
            drags.append(KARMAN * C_MU**0.25 / np.log1p(cells.widths[axis] / 2 / rough))
            is_beside = cells.is_air & (cells.ahead(is_solid, axis) | cells.behind(is_solid, axis))
            length = np.where(is_beside, KARMAN * (cells.widths[axis] / 2 + rough), np.inf)
            self._wall_length = np.minimum(self._wall_length, length)
        self._is_at_wall = np.isfinite(self._wall_length)
        # For the edges ahead along both axes: the drag on component a of a wall across b.
        self._drags, self._is_inner_edge = {}, {}
        for a, b in PAIRS:
            is_wall = np.zeros_like(is_solid)
            for along, across in ((a, b), (b, a)):
                is_shut = is_solid & cells.ahead(is_solid, along)
                drag = drags[across] * cells.is_open
                own = is_shut ^ cells.ahead(is_shut, across)
                self._drags[along, across] = own * (drag + cells.ahead(drag, across))
                is_wall |= own
            self._is_inner_edge[a, b] = ~is_wall

    def _accelerate(
        self,
        velocity: list[np.ndarray],
        pressure: np.ndarray,
        viscosity: np.ndarray,
        energy: np.ndarray,
    ) -> np.ndarray:
        """One step of the momentum equation. Returns the production of turbulence before it."""
        cells, zero = self._cells, np.zeros_like(pressure)
        fluxes = [velocity[a] * cells.areas[a] for a in AXES]
        stretches = [cells.outflow(velocity[a], a) / cells.widths[a] for a in AXES]
        production = 2 * viscosity * sum(each * each for each in stretches)
        root, gusts = np.sqrt(np.sqrt(viscosity)), np.sqrt(energy) * cells.is_open
        conductances, forces = {}, [zero] * 3
        for a, b in PAIRS:
            pair, near = root * cells.ahead(root, a), cells.mean_ahead(gusts, a)
            on_edges = pair * cells.ahead(pair, b) * self._is_inner_edge[a, b]
            on_edges *= self._shear_factor if b == 2 else 1
            at_walls, stress = near + cells.ahead(near, b), zero
            for along, across in ((a, b), (b, a)):
                area = cells.gaps[along] * cells.widths[3 - a - b]
                friction = on_edges / cells.gaps[across] + self._drags[along, across] * at_walls
                conductances[along, across] = friction * area
                jump = cells.jump(velocity[along], across)
                stress = stress + friction * jump
                # The stress is symmetric, so this shear pulls on the other component too.
                pull = on_edges * jump * cells.widths[3 - a - b]
                forces[across] = forces[across] + cells.outflow(pull, along)
            stress = stress + cells.behind(stress, a)
            stress = stress + cells.behind(stress, b)
            production += stress * stress / (16 * viscosity)

        for a in AXES:
            conductances[a, a] = cells.ahead(2 * viscosity * cells.areas[a] / cells.widths[a], a)
            residual, diagonal, couplings = cells.transport(
                velocity[a],
                [cells.mean_ahead(each, a) for each in fluxes],
                [conductances[a, b] for b in AXES],
                self._is_free[a],
            )
            residual += forces[a] - cells.jump(pressure, a) * cells.areas[a]
            diagonal += cells.areas[a] * cells.gaps[a] / self._face_steps[a]
            change = self._components[a].change(Equation(residual, diagonal, couplings))
            velocity[a] = velocity[a] + change
        return production

    def _project(self, velocity: list[np.ndarray], tolerance: float | None) -> np.ndarray:
        """Removes the divergence, and returns the pressure that did it. With no tolerance, one
        cycle of multigrid removes most."""
        cells, solver = self._cells, self._pressure.solver
        solver.setTolerances(rtol=tolerance or 0.5, max_it=100 if tolerance else 1)
        x, y, z = (cells.outflow(velocity[a] * cells.areas[a], a) for a in AXES)
        pressure = self._pressure.solve(-(x + y + z))
        for a in AXES:
            velocity[a] = velocity[a] - self._mobility[a] * cells.jump(pressure, a)
        return pressure

    def _stir(
        self,
        velocity: list[np.ndarray],
        viscosity: np.ndarray,
        production: np.ndarray,
        energy: np.ndarray,
        dissipation: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One step of the equations of k and epsilon."""
        cells, root, rate = self._cells, np.sqrt(viscosity), dissipation / energy
        fluxes = [velocity[a] * cells.areas[a] for a in AXES]
        conductances = [
            root * cells.ahead(root, a) * self._passes[a] * cells.areas[a] / cells.gaps[a]
            for a in AXES
        ]

        def advanced(
            unknowns: Unknowns, field: np.ndarray, gain: np.ndarray, loss_rate: np.ndarray
        ) -> np.ndarray:
            residual, diagonal, couplings = cells.transport(field, fluxes, conductances)
            residual += cells.volumes * (gain - loss_rate * field)
            diagonal += cells.volumes * (loss_rate + 1 / self._step)
            return np.maximum(
                field + unknowns.change(Equation(residual, diagonal, couplings)), field / 10
            )

        energy = advanced(self._energy, energy, production, rate)
        at_walls = C_MU**0.75 * energy * np.sqrt(energy) / self._wall_length
        conductances[2] *= self._flux_factor
        conductances = [each / SIGMA_EPSILON for each in conductances]
        dissipation, rate = (
            np.where(self._is_at_wall, at_walls, dissipation),
            rate * self._source_factor,
        )
        return energy, advanced(self._dissipation, dissipation, C_1 * rate * production, C_2 * rate)
