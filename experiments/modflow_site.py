"""Made-up aquifers, whose flow and whose readings come from MODFLOW 6 itself.

Metres, days and grams. The conductivity is a random field, the grid has inactive corners and is
turned on the map, and there is recharge and a pumping well.
"""

import csv
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flopy
import numpy as np
from scipy.ndimage import gaussian_filter

LENGTH, WIDTH, THICKNESS, CELL = 1000.0, 500.0, 20.0, 20.0
DURATION, POROSITY, ORIGIN = 2400.0, 0.25, (500_000.0, 4_200_000.0)
CASE = """\
[domain]
modflow = "flow"

[time]
end = {duration}
steps = 60

[transport]
porosity = {porosity}
dispersivity = {dispersivity}

[sensors]
positions = "wells.csv"
readings = "readings.csv"
absolute_noise = {noise}
relative_noise = 0.03

[regularisation]
places = "places.csv"
"""


def program() -> str:
    if (found := shutil.which("mf6")) is None:
        raise SystemExit("mf6 is not on the PATH; `bash .ci/modflow` prints its folder")
    return found


@dataclass
class Site:
    """Cells are (row, column). `rates` are (places, periods of equal length)."""

    conductivity: np.ndarray
    is_active: np.ndarray
    angle: float
    pump: tuple[int, int]
    dispersivity: list[float]
    places: list[tuple[int, int]]
    wells: list[tuple[int, int]]
    rates: np.ndarray
    speed: float  # the true flow over the stated one
    layers: int = 1
    is_confined: bool = True

    @classmethod
    def drawn(cls, seed: int) -> "Site":
        """Three to five places, of which one or two emit, and 8 to 20 wells below them."""
        random = np.random.default_rng([33, seed])
        shape = rows, columns = round(WIDTH / CELL), round(LENGTH / CELL)
        field = gaussian_filter(random.standard_normal(shape), 4)
        row, column = np.indices(shape)
        is_active = (row + column > random.integers(0, 6)) & (
            row - column > -random.integers(44, 50)
        )
        count, wells = random.integers(3, 6), random.integers(8, 21)
        lanes = random.choice(np.arange(5, rows - 5), count, replace=False)
        places = [(int(r), int(random.integers(4, 16))) for r in lanes]
        spots = random.choice(
            np.flatnonzero((abs(row - 12) < 9) & (abs(column - 27) < 11)), wells, False
        )
        times, rates = (np.arange(60) + 0.5) / 60, np.zeros((count, 60))
        for place in range(random.integers(1, 3)):
            start, length = random.uniform(0.03, 0.3), random.uniform(0.08, 0.3)
            bell = np.exp(-(((times - start - length / 2) / (length / 3)) ** 2))
            course = bell if random.random() < 0.5 else abs(times - start - length / 2) < length / 2
            rates[place] = 10 ** random.uniform(2, 3) * course
        along = float(np.round(random.uniform(15, 40)))
        return cls(
            20 * np.exp(0.5 * field / field.std()),
            is_active,
            float(random.uniform(-180, 180)),
            (int(random.integers(6, 19)), int(random.integers(40, 46))),
            [along, along / 5],
            places,
            [divmod(int(spot), columns) for spot in spots],
            rates,
            float(random.uniform(0.85, 1.15)),
        )

    @property
    def amounts(self) -> np.ndarray:
        return self.rates.mean(axis=1) * DURATION

    def flow(self, folder: Path, split: int = 1, speed: float = 1.0) -> Any:
        """Runs the flow, on cells that are each `split` along both sides, and returns its model."""
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program(), verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation, time_units="days")
        tight = {"outer_dvclose": 1e-8, "inner_dvclose": 1e-9, "outer_maximum": 200}
        flopy.mf6.ModflowIms(simulation, inner_maximum=500, **tight)
        model = flopy.mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
        flopy.mf6.ModflowGwfdis(model, **self._grid(split))
        conductivity = np.broadcast_to(_split(self.conductivity, split), model.modelgrid.shape)
        flopy.mf6.ModflowGwfnpf(
            model,
            k=speed * conductivity,
            icelltype=int(not self.is_confined),
            save_specific_discharge=True,
            save_saturation=True,
        )
        flopy.mf6.ModflowGwfic(model, strt=THICKNESS)
        heads = (30.0, 24.0) if self.is_confined else (19.0, 12.0)
        is_active = _split(self.is_active, split)
        # The heads stand in the middle of the first and the last of the stated cells.
        ends = split // 2, is_active.shape[1] - 1 - split // 2
        fixed = [
            [(layer, row, column), head]
            for column, head in zip(ends, heads, strict=True)
            for row in np.flatnonzero(is_active[:, column])
            for layer in range(self.layers)
        ]
        flopy.mf6.ModflowGwfchd(model, stress_period_data=fixed)
        pump = (self.layers - 1, *_middle(self.pump, split))
        flopy.mf6.ModflowGwfwel(model, stress_period_data=[[pump, -200 * speed]])
        flopy.mf6.ModflowGwfrcha(model, recharge=3e-4 * speed)
        saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
        files = {"head_filerecord": "flow.hds", "budget_filerecord": "flow.cbc"}
        flopy.mf6.ModflowGwfoc(model, saverecord=saved, **files)
        _run(simulation)
        return model

    def transport(self, folder: Path, split: int = 1, speed: float = 1.0) -> np.ndarray:
        """(periods, layers, wells): the concentrations as each period ends. The top layer leaks."""
        self.flow(folder / "flow", split, speed)
        simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name=program(), verbosity_level=0)
        periods = self.rates.shape[1]
        steps = [(DURATION / periods, 8, 1.0)] * periods
        flopy.mf6.ModflowTdis(simulation, nper=periods, perioddata=steps, time_units="days")
        tight = {"outer_dvclose": 1e-4, "inner_dvclose": 1e-5, "outer_maximum": 100}
        flopy.mf6.ModflowIms(simulation, linear_acceleration="bicgstab", **tight)
        model = flopy.mf6.ModflowGwt(simulation, modelname="plume")
        flopy.mf6.ModflowGwtdis(model, **self._grid(split))
        flopy.mf6.ModflowGwtic(model, strt=0.0)
        flopy.mf6.ModflowGwtmst(model, porosity=POROSITY)
        flopy.mf6.ModflowGwtadv(model, scheme="central")
        flopy.mf6.ModflowGwtdsp(model, alh=self.dispersivity[0], ath1=self.dispersivity[1])
        flopy.mf6.ModflowGwtssm(model)
        flows = [("GWFHEAD", "flow/flow.hds"), ("GWFBUDGET", "flow/flow.cbc")]
        flopy.mf6.ModflowGwtfmi(model, packagedata=flows)
        cells = [(0, *_middle(place, split)) for place in self.places]
        leaks = {
            period: [list(leak) for leak in zip(cells, rates.tolist(), strict=True)]
            for period, rates in enumerate(self.rates.T)
        }
        flopy.mf6.ModflowGwtsrc(model, stress_period_data=leaks)
        saved = [("CONCENTRATION", "LAST")]
        flopy.mf6.ModflowGwtoc(model, concentration_filerecord="plume.ucn", saverecord=saved)
        _run(simulation)
        rows, columns = np.transpose([_middle(well, split) for well in self.wells])
        return model.output.concentration().get_alldata()[:, :, rows, columns]

    def write_case(self, folder: Path, clean: np.ndarray, seed: int) -> Path:
        """With the stated flow, and the wells' (periods, wells) concentrations with noise."""
        grid = self.flow(folder / "flow").modelgrid
        noise, random = 0.002 * clean.max(), np.random.default_rng([34, seed])
        values = clean + np.hypot(noise, 0.03 * clean) * random.standard_normal(clean.shape)
        times = DURATION * np.arange(1, len(clean) + 1) / len(clean)
        for name, cells in (("places", self.places), ("wells", self.wells)):
            points = [(grid.xcellcenters[cell], grid.ycellcenters[cell]) for cell in cells]
            rows = [(f"{name[0].upper()}{k}", *point) for k, point in enumerate(points)]
            _write(folder / f"{name}.csv", [("name", "x", "y"), *rows])
        titles = ["time", *(f"W{k}" for k in range(len(self.wells)))]
        _write(folder / "readings.csv", [titles, *np.column_stack([times, values]).tolist()])
        stated = {"duration": DURATION, "porosity": POROSITY, "dispersivity": self.dispersivity}
        (folder / "case.toml").write_text(CASE.format(noise=noise, **stated))
        return folder / "case.toml"

    def _grid(self, split: int) -> dict[str, Any]:
        rows, columns = np.multiply(self.is_active.shape, split).tolist()
        return {
            "nlay": self.layers,
            "nrow": rows,
            "ncol": columns,
            "delr": CELL / split,
            "delc": CELL / split,
            "top": THICKNESS,
            "botm": np.linspace(THICKNESS, 0, self.layers + 1)[1:],
            "idomain": np.array([_split(self.is_active, split)] * self.layers, int),
            "xorigin": ORIGIN[0],
            "yorigin": ORIGIN[1],
            "angrot": self.angle,
            "length_units": "meters",
        }


def _split(values: np.ndarray, split: int) -> np.ndarray:
    return values.repeat(split, axis=0).repeat(split, axis=1)


def _middle(cell: tuple[int, int], split: int) -> tuple[int, int]:
    return cell[0] * split + split // 2, cell[1] * split + split // 2


def _run(simulation: Any) -> None:
    simulation.write_simulation(silent=True)
    is_done, lines = simulation.run_simulation(silent=True, report=True)
    if not is_done:
        raise RuntimeError("\n".join(lines[-15:]))


def _write(path: Path, rows: list[Any]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
