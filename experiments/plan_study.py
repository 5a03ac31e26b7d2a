"""Scores `plan` on leaks from puff_site.py, in a lopsided wind. docs/operations.md has the results.

With --chama it also asks chama 0.3.0, which needs Pyomo and GLPK, for a layout.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from puff_site import BEATS, GRAMS_PER_PPM, PuffSite, TrueSource, excess, random_site, write_case
from site_study import FIRST_SEED, HOUR, located

import spacetime

X, Y, HEIGHT = np.linspace(-76, 76, 20), np.linspace(-54, 54, 10), 2.0
KEPT_CLEAR = 20.0  # metres around the equipment, in which no sensor may stand
# Layouts are compared by a rule that knows nothing of `locate`: so many readings this many
# deviations high.
READINGS, RAISED = 5, 5.0
RANDOM_LAYOUTS, AROUND = 1000, 150
LOPSIDED = 0.8  # radians: the deviation of the wind's slow turning


def lopsided_site(seed: int) -> PuffSite:
    """A month. Its sensors are all the places."""
    site, random = (
        random_site(seed, hours=720, sources=0, faults=0),
        np.random.default_rng([seed, 5]),
    )
    angles = np.unwrap(np.angle(site.wind))
    hourly = angles.reshape(720, -1).mean(axis=1)
    slow = np.interp(
        np.arange(len(angles)) / (HOUR * BEATS) - 0.5, range(720), hourly - hourly.mean()
    )
    site.wind = site.wind * np.exp(1j * slow * (LOPSIDED / slow.std() - 1))
    site.equipment[:, :2] = random.uniform([-45, -30], [45, 30], (len(site.equipment), 2))
    places = np.stack(np.meshgrid(X, Y, HEIGHT), axis=-1).reshape(-1, 3)
    distances = np.linalg.norm((places[:, None] - site.equipment)[..., :2], axis=2)
    site.sensors = places[distances.min(axis=1) > KEPT_CLEAR]
    site.lists_equipment, site.states_location = True, False
    return site


def write_plan_case(site: PuffSite, rate: float, folder: Path) -> Path:
    case = write_case(replace(site, sensors=site.sensors[:1]), folder)
    rows = (f"{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(site.sensors))
    (folder / "places.csv").write_text("name,x,y,z\n" + "".join(rows))
    case.write_text(
        '[outdoors]\ngas = "methane"\nwind = "wind.csv"\n'
        f'[sensors]\nunit = "ppm"\nabsolute_noise = {site.noise}\n'
        '[leaks]\ncandidates = "equipment.csv"\n'
        f'[plan]\npositions = "places.csv"\nrate = {rate}\nduration = "1 h"\n'
    )
    return case


def trial(site: PuffSite, rate: float, number: int, count: int, around: int) -> PuffSite:
    """The minutes around one leak of an hour."""
    random = np.random.default_rng([site.seed, 6, number])
    start = int((number + random.uniform()) / count * (site.minutes - HOUR - 2 * around))
    beats = slice(start * BEATS, (start + HOUR + 2 * around) * BEATS)
    air = {name: getattr(site, name)[beats] for name in ("wind", "widths", "depths")}
    place = site.equipment[number % len(site.equipment)] + random.normal(0, [1, 1, 0.15])
    source = TrueSource("steady", place, np.pad(np.full(HOUR, rate), around))
    return replace(site, seed=10**6 + 1000 * site.seed + number, sources=[source], **air)


def chama_layout(site: PuffSite, rate: float, count: int) -> list[int]:
    """Its own plume in the month's hourly winds, and its exact maximum coverage."""
    import chama
    import pandas as pd

    wind = site.wind.reshape(720, -1).mean(axis=1)
    air = {"Wind Direction": np.degrees(np.angle(wind)) % 360, "Wind Speed": abs(wind)}
    air = pd.DataFrame(air | {"Stability Class": "C"})
    grid, covered = chama.simulation.Grid(X, Y, [HEIGHT]), [[] for _ in site.sensors]  # type: ignore[var-annotated]
    numbers = {(x, y): k for k, (x, y, _) in enumerate(site.sensors.tolist())}
    for k, place in enumerate(site.equipment):
        source = chama.simulation.Source(*place, rate / 1e3)
        # The gas is as dense as the air, as in the generator.
        plume = chama.simulation.GaussianPlume(grid, source, air, density_eff=1.225).conc
        for row in plume[plume["S"] > RAISED * site.noise * GRAMS_PER_PPM / 1e3].itertuples():
            if (row.X, row.Y) in numbers:
                covered[numbers[row.X, row.Y]].append(f"{k} at {row.T}")
    table = pd.DataFrame({"Sensor": list(map(str, range(len(covered)))), "Coverage": covered})
    chosen = chama.optimize.CoverageFormulation().solve(coverage=table, sensor_budget=count)
    return list(map(int, chosen["Sensors"]))


def score(seed: int, flags: argparse.Namespace) -> str:
    site, count = lopsided_site(seed), (3, 4, 6)[seed % 3]
    rate, random = site.noise * (4, 8)[seed % 2], np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        case = write_plan_case(site, rate, Path(folder))
        plan = spacetime.plan_sensors(case, count, comm=MPI.COMM_SELF)
    layout = list(map(int, plan.sensors))
    cells = [f"{seed}", f"{count} of {len(site.sensors)}"]

    if flags.leaks:
        trials = (trial(site, rate, k, flags.leaks, 1) for k in range(flags.leaks))
        raised = np.array([np.sum(excess(each) > RAISED * site.noise, axis=0) for each in trials])
        layouts = [layout, chama_layout(site, rate, count) if flags.chama else []]
        layouts += [
            random.permutation(len(site.sensors))[:count].tolist() for _ in range(RANDOM_LAYOUTS)
        ]
        own, peer, *others = (np.mean(raised[:, each].sum(axis=1) >= READINGS) for each in layouts)
        cells += [f"{own:.0%}", f"{peer:.0%}" * flags.chama, f"{np.mean(np.less(others, own)):.1%}"]

    chosen, errors = replace(site, sensors=site.sensors[layout], lists_equipment=False), []
    for each in (trial(chosen, rate, k, flags.located, AROUND) for k in range(flags.located)):
        table, (x, y, _) = located(each).table, each.sources[0].place
        table = table[(table["start"] < 60 * (AROUND + HOUR)) & (table["end"] > 60 * AROUND)]
        errors += np.hypot(table["x"] - x, table["y"] - y)[:1].tolist()
    if errors:
        cells += [f"{plan.report['share_caught']:.0%}", f"{len(errors) / flags.located:.0%}"]
        cells += [f"{plan.report['position_error']:.0f} m", f"{np.median(errors):.0f} m"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sites", type=int, default=4, help="(%(default)s)")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    parser.add_argument("--leaks", type=int, default=300, help="that compare layouts (%(default)s)")
    parser.add_argument("--located", type=int, default=120, help="leaks for `locate` (%(default)s)")
    parser.add_argument("--chama", action="store_true")
    flags, comm = parser.parse_args(), MPI.COMM_WORLD
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    if comm.rank == 0:
        print("| Seed | Sensors | Caught | By chama's | Random ones beaten ", end="")
        print("| Predicted | Found | Predicted error | Median error |")
    for seed in range(flags.first, flags.first + flags.sites)[comm.rank :: comm.size]:
        print(score(seed, flags), flush=True)


if __name__ == "__main__":
    main()
