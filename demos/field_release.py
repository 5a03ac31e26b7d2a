"""Find each methane release at the METEC site from its eight sensors and the wind.

docs/field-data.md describes the files and the settings. Of releases.csv, only the columns `start`
and `end` are read; demos/score_releases.py compares the estimates with the rest.
"""

import csv
import logging
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import spacetime
from spacetime.cli import Command

# Metres, seconds and grams.
LOWER, UPPER = (-80.0, -60.0, 0.0), (80.0, 60.0, 30.0)
VERTICES, GRADING = (33, 25, 9), (1.0, 1.0, 6.0)
OPEN_FACES = (1, 2, 3, 4, 6)  # all but the ground
HIGHEST_EQUIPMENT = 6.0
STEPS = 95
GRAMS_PER_PPM = 0.56e-3  # in a cubic metre, at 845 hPa and 290 K
BACKGROUND_PERCENTILE = 20
# Diffusivity = mixing length * (calm + wind speed), along x, y and z.
MIXING_LENGTHS, CALM = (1.5, 1.5, 0.2), 1.0
BETA_SPACE, STEADY_SECONDS, SPARSITY = 5e-5, 1e5, 0.1
LEAK_RADIUS = 20.0
# Three digits are ample, and with so few sensors a larger direct solve pays.
SOLVER = {"ksp_rtol": 1e-4, "ksp_max_it": 200, "columns_direct_vertices": 200}

log = logging.getLogger("spacetime")


@dataclass(frozen=True)
class Site:
    names: list[str]
    positions: np.ndarray
    times: np.ndarray
    ppm: np.ndarray
    wind_times: np.ndarray
    wind: np.ndarray


@dataclass(frozen=True)
class Estimate:
    window: list[str]
    position: np.ndarray
    rate: float
    emission: np.ndarray  # the mean rate of each column of vertices, as (x, y)
    sensitivity: np.ndarray  # its highest value among the equipment, likewise


def read_columns(path: Path, **kinds: Any) -> list[np.ndarray]:
    """The named columns, each converted by its function."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file, restval=""))
        return [np.array([kind(row[name].strip()) for row in rows]) for name, kind in kinds.items()]
    except KeyError as error:
        raise spacetime.InputError(f"{path} has no column {error}") from None
    except (OSError, ValueError) as error:
        raise spacetime.InputError(f"cannot read {path}: {error}") from None


def number(text: str) -> float:
    return float(text or "nan")


def seconds(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read_site(folder: Path) -> Site:
    names, *positions = read_columns(folder / "sensors.csv", name=str, x=float, y=float, z=float)
    times, *ppm = read_columns(folder / "ch4_ppm.csv", time=seconds, **dict.fromkeys(names, number))
    wind_times, u, v = read_columns(folder / "wind.csv", time=seconds, u=number, v=number)
    wind = np.column_stack([u, v, np.zeros(len(u))])
    return Site(names.tolist(), np.transpose(positions), times, np.transpose(ppm), wind_times, wind)


def pose(site: Site, mesh: Any, start: float, end: float) -> "spacetime.Problem":
    speed = np.linalg.norm(site.wind, axis=1)
    transport = spacetime.Transport(
        mesh,
        diffusivity=spacetime.Series(site.wind_times, np.outer(CALM + speed, MIXING_LENGTHS)),
        velocity=spacetime.Series(site.wind_times, site.wind),
        open_boundaries=OPEN_FACES,
    )
    inside = (site.times >= start) & (site.times <= end)
    ppm = site.ppm[inside]
    # The wind turns often enough for each sensor to be out of the plume a fifth of the time.
    present = [own[~np.isnan(own)] for own in ppm.T]
    background = [np.percentile(own, BACKGROUND_PERCENTILE) if own.size else 0 for own in present]
    readings = spacetime.Readings(
        site.positions,
        site.times[inside],
        ppm,
        site.names,
        background=background,
        factor=GRAMS_PER_PPM,
    )
    regularisation = spacetime.Regularisation(
        BETA_SPACE * STEADY_SECONDS**2,
        BETA_SPACE,
        "compact",
        nonnegative=True,
        region=(LOWER, (*UPPER[:2], HIGHEST_EQUIPMENT)),
        sparsity=SPARSITY,
    )
    return spacetime.Problem(
        transport, spacetime.TimeGrid(start, end, STEPS), readings, regularisation
    )


def summarise(window: list[str], result: "spacetime.Result") -> Estimate:
    """The position is the centre of the heaviest cluster, and the rate is the whole site's."""
    mesh = result.problem.transport.mesh
    own_points = mesh.coordinates.dat.data_ro
    mean_source = (result.source[:, 1:] + result.source[:, :-1]).mean(axis=1) / 2
    seen = np.where(own_points[:, 2] <= HIGHEST_EQUIPMENT, result.sensitivity, 0)
    points, rates, seen = (
        np.concatenate(mesh.comm.allgather(own))
        for own in (own_points, mean_source * result.volumes, seen)
    )
    order = np.lexsort(points.T[::-1])
    emission = rates[order].reshape(VERTICES).sum(axis=2)
    places, weights = points[order][:: VERTICES[2], :2], emission.ravel()
    is_near = cdist(places, places) < LEAK_RADIUS
    cluster = weights * is_near[(is_near @ weights).argmax()]
    position = cluster @ places / cluster.sum() if cluster.any() else np.full(2, np.nan)
    return Estimate(
        window, position, weights.sum(), emission, seen[order].reshape(VERTICES).max(axis=2)
    )


def write(folder: Path, site: Site, estimates: list[Estimate], plots: bool) -> None:
    with (folder / "estimates.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["start", "end", "x", "y", "rate_g_s"])
        table.writerows([*e.window, *e.position.round(2), f"{e.rate:.4g}"] for e in estimates)
    if plots:
        draw_map(folder / "map.png", site, estimates)


def draw_map(path: Path, site: Site, estimates: list[Estimate]) -> None:
    from matplotlib.figure import Figure

    columns = min(len(estimates), 3)
    rows = -(-len(estimates) // columns)
    figure = Figure((4 * columns, 3.2 * rows + 0.4), layout="constrained")
    figure.suptitle("Blue: what the sensors see. Red: the source. Cross: the estimate.")
    x, y = (np.linspace(LOWER[k], UPPER[k], VERTICES[k]) for k in range(2))
    for count, each in enumerate(estimates, start=1):
        panel = figure.add_subplot(rows, columns, count, aspect="equal")
        seen = np.log10(np.maximum(each.sensitivity / each.sensitivity.max(), 1e-3))
        panel.contourf(x, y, seen.T, np.linspace(-3, 0, 7), cmap="Blues", alpha=0.6)
        shown = np.ma.masked_less_equal(each.emission, 0.02 * each.emission.max())
        panel.pcolormesh(x, y, shown.T, cmap="Reds", vmin=0)
        panel.plot(*site.positions.T[:2], "k^")
        panel.plot(*each.position, "kx", ms=10, mew=2)
        panel.set(title=f"{each.window[0]}: {each.rate:.2g} g/s", xlim=x[[0, -1]], ylim=y[[0, -1]])
    figure.supxlabel("metres east")
    figure.supylabel("metres north")
    figure.savefig(path, dpi=90)


def main(command: Command) -> None:
    flags = command.arguments
    site, releases = read_site(flags.data), flags.data / "releases.csv"
    texts = np.transpose(read_columns(releases, start=str, end=str)).tolist()
    windows = np.transpose(read_columns(releases, start=seconds, end=seconds))
    command.check_output()
    mesh = spacetime.box_mesh(LOWER, UPPER, VERTICES, grading=GRADING)
    estimates, failures, refusals = [], [], []
    for window, (start, end) in zip(texts, windows, strict=True):
        log.info(f"From {window[0]} to {window[1]}")
        started = perf_counter()
        try:
            result = spacetime.solve(
                pose(site, mesh, start, end), operator=flags.operator, solver_parameters=SOLVER
            )
        except spacetime.ConvergenceError as error:
            result = error.result
            failures.append(f"{window[0]}: {error}")
        except spacetime.InputError as error:
            # As when the loggers were off. The other windows are still worth having.
            refusals.append(f"{window[0]}: {error}")
            continue
        estimates.append(found := summarise(window, result))
        log.info(
            f"{found.rate:.3g} g/s at x = {found.position[0]:.1f}, y = {found.position[1]:.1f}, "
            f"after {result.iterations} iterations and {perf_counter() - started:.0f} s"
        )
        # After each, so that a long run that is stopped loses nothing.
        command.write(lambda folder: write(folder, site, estimates, not flags.no_plots))
    if refusals:
        raise spacetime.InputError("; ".join(refusals + failures))
    if failures:
        raise spacetime.ConvergenceError("; ".join(failures))


if __name__ == "__main__":
    program = Command("Find each methane release from the site's sensors and wind", resumes=False)
    program.parser.add_argument("data", type=Path, metavar="DATA_DIR", help="the folder of tables")
    raise SystemExit(program.run(main))
