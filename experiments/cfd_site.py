"""Writes a site with buildings whose readings come from OpenFOAM, and share no code with `locate`.

    python experiments/cfd_site.py FOLDER --seed 1

OpenFOAM's programs must be on the PATH; conda-forge has them as `openfoam`. It takes a quarter
of an hour. Each minute's reading mixes steady k-epsilon runs for the directions near its wind.
"""

import argparse
import json
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely import affinity

HALF, TURN = 66.0, 25.0  # metres, and degrees from the mesh to the site
LAYERS = {  # by the cells' width
    3: [0, 1.5, 3, 4.5, 6, 9, 12, 15, 18, 22, 28, 36, 47, 62, 80, 105],
    2: [0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 21, 25, 31, 40, 54, 75, 105],
}
DIRECTIONS, ITERATIONS = 7.0 + 15 * np.arange(24), 110
ROUGHNESS, SPEED, SCHMIDT = 0.1, 3.0, 0.7  # the speed is that at 10 m
SENSORS, RELEASES, MEANDER, SCATTER, NOISE = 10, 10, 11.0, 0.3, 0.05
PPM = 16.043 * 101300 / (8.314 * 288) * 1e-6  # g/m^3
SIDES = {"west": (-1, 0), "east": (1, 0), "south": (0, -1), "north": (0, 1)}
CASE = f"""[outdoors]
gas = "methane"
wind = "wind.csv"
wind_height = 10
roughness = {ROUGHNESS}
buildings = "buildings.geojson"

[sensors]
positions = "sensors.csv"
readings = "ch4_ppm.csv"
unit = "ppm"
"""


def draw_buildings(
    random: np.random.Generator, cell: int
) -> tuple[list[shapely.Polygon], np.ndarray]:
    """Three halls, one that is turned, one with a wing, and a tank."""

    def lengths(low: int, high: int, count: int) -> np.ndarray:
        return cell * random.integers(low // cell, high // cell + 1, count)

    shapes = [shapely.box(0, 0, *lengths(12, 30, 2)) for _ in range(5)]
    shapes[3] = affinity.rotate(shapes[3], 35)
    shapes[4] = shapely.union(shapely.box(0, 0, 30, 12), shapely.box(0, 0, 12, 27 // cell * cell))
    shapes.append(shapely.Point(0, 0).buffer(9))
    while True:
        placed: list[shapely.Polygon] = []
        for shape in shapes * 50:
            if shape is shapes[len(placed)]:
                moved = affinity.translate(shape, *lengths(-51, 36, 2))
                is_apart = all(moved.distance(other) >= 9 for other in placed)
                placed += [moved] * bool(is_apart and np.abs(moved.bounds).max() <= 54)
            if len(placed) == len(shapes):
                return placed, 1.0 * lengths(6, 18, len(shapes))


def write(path: Path, kind: str, body: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object o; }}\n{body}\n")


def run(folder: Path, *words: str) -> None:
    with (folder / f"{words[0]}.log").open("w") as log:
        subprocess.run(words, cwd=folder, stdout=log, stderr=log, check=True)


def make_mesh(folder: Path, planes: tuple[np.ndarray, ...], is_air: np.ndarray) -> None:
    corners = "0 4 7 3", "1 2 6 5", "0 1 5 4", "3 7 6 2", "4 5 6 7"
    faces, counts = (
        dict(zip([*SIDES, "top"], corners, strict=True)),
        " ".join(map(str, is_air.shape)),
    )
    patches = "".join(f"{k} {{ type patch; faces (({v})); }}\n" for k, v in faces.items())
    write(
        folder / "system/blockMeshDict",
        "dictionary",
        "vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));\n"
        f"blocks (hex (0 1 2 3 4 5 6 7) ({counts}) simpleGrading (1 1 1));"
        f"boundary ({patches} ground {{ type wall; faces ((0 3 2 1)); }}"
        "walls { type wall; faces (); });",
    )
    run(folder, "blockMesh")
    points = np.stack(np.meshgrid(*planes, indexing="ij")).reshape(3, -1, order="F").T
    rows = "\n".join(f"({x} {y} {z})" for x, y, z in points)
    write(folder / "constant/polyMesh/points", "vectorField", f"{len(points)}({rows})")
    cells = np.flatnonzero(is_air.ravel("F"))
    listed = f"{len(cells)}({' '.join(map(str, cells))})"
    write(folder / "constant/polyMesh/sets/air", "cellSet", listed)
    run(folder, "subsetMesh", "air", "-patch", "walls", "-overwrite")


def write_settings(folder: Path, sources: np.ndarray, relaxation: float = 0.9) -> None:
    scalars = "".join(
        f"s{k} {{ type scalarTransport; libs (solverFunctionObjects); field s{k}; schemesField s;"
        f"alphaD 0; alphaDt {1 / SCHMIDT}; timeStart {ITERATIONS - 3}; writeControl writeTime;"
        "fvOptions { leak { type scalarSemiImplicitSource; selectionMode points;"
        f"points (({x} {y} {z})); volumeMode absolute; sources {{ s{k} (1 0); }} }} }} }}\n"
        for k, (x, y, z) in enumerate(sources)
    )
    files = {
        "system/controlDict": "libs (atmosphericModels); startFrom startTime; startTime 0;"
        f"deltaT 1; endTime {ITERATIONS}; stopAt endTime; writeControl timeStep;"
        f"writeInterval {ITERATIONS}; functions {{ {scalars} }}",
        "system/fvSchemes": "ddtSchemes { default steadyState; }"
        "gradSchemes { default Gauss linear; } interpolationSchemes { default linear; }"
        "laplacianSchemes { default Gauss linear orthogonal; }"
        "snGradSchemes { default orthogonal; }"
        "divSchemes { default Gauss linear; div(phi,U) bounded Gauss linearUpwind grad(U);"
        "div(phi,k) bounded Gauss upwind; div(phi,epsilon) bounded Gauss upwind;"
        "div(phi,s) bounded Gauss limitedLinear 1; }",
        "system/fvSolution": "solvers { p { solver GAMG; smoother GaussSeidel; relTol 0.1; }"
        '"(U|k|epsilon)" { solver smoothSolver; smoother symGaussSeidel; relTol 0.1; }'
        '"s.*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-7; relTol 1e-3; } }'
        "SIMPLE { consistent yes; }"
        f"relaxationFactors {{ equations {{ U {relaxation};"
        f"k {relaxation - 0.1}; epsilon {relaxation - 0.1}; }} }}",
        "constant/transportProperties": "transportModel Newtonian; nu 1.5e-5;",
        "constant/turbulenceProperties": "simulationType RAS;"
        "RAS { RASModel kEpsilon; kEpsilonCoeffs { sigmaEps 1.11; } }",
    }
    for name, body in files.items():
        write(folder / name, "dictionary", body)


def write_fields(folder: Path, degrees: float) -> None:
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    layer = f"flowDir ({along[0]} {along[1]} 0); zDir (0 0 1); Uref {SPEED}; Zref 10;"
    layer += f"z0 uniform {ROUGHNESS}; d uniform 0;"
    free, wind = "zeroGradient;", f"({SPEED * along[0]} {SPEED * along[1]} 0)"
    inlet = "atmBoundaryLayerInlet"
    fields = {  # units, first value, inlet, outlet, top, walls
        "U": ("0 1 -1", wind, f"{inlet}Velocity; {layer}", free, "slip;", "noSlip;"),
        "p": ("0 2 -2", 0, free, "fixedValue;", free, free),
        "k": ("0 2 -2", 0.23, f"{inlet}K; {layer}", free, free, "kqRWallFunction;"),
        "epsilon": (
            "0 2 -3",
            0.005,
            f"{inlet}Epsilon; {layer}",
            free,
            free,
            "epsilonWallFunction;",
        ),
        "nut": ("0 2 -1", 0, *["calculated;"] * 3, "nutkWallFunction;"),
        **{f"s{k}": ("0 0 0", 0, "fixedValue;", free, free, free) for k in range(RELEASES)},
    }
    for name, (units, first, inflow, outflow, top, walls) in fields.items():
        kinds = {side: inflow if along @ out < 0 else outflow for side, out in SIDES.items()}
        ground = f"atmNutkWallFunction; z0 uniform {ROUGHNESS};" if name == "nut" else walls
        kinds |= {"top": top, "ground": ground, "walls": walls}
        faces = "".join(f"{k} {{ type {v} value uniform {first}; }}\n" for k, v in kinds.items())
        write(
            folder / "0" / name,
            "volVectorField" if name == "U" else "volScalarField",
            f"dimensions [{units} 0 0 0 0]; internalField uniform {first};"
            f"boundaryField {{{faces}}}",
        )


def couplings(folder: Path, seed: int, cell: int) -> tuple[Any, ...]:
    """The buildings, the sensors, the sources, and (directions, sources, sensors) in g/m^3."""
    random = np.random.default_rng(seed)
    outlines, heights = draw_buildings(random, cell)
    beyond = HALF + cell * np.cumsum(1.35 ** np.arange(1, 10))
    flat = np.concatenate([-beyond[::-1], np.arange(-HALF, HALF + 1, cell), beyond])
    planes = flat, flat, np.array(LAYERS[cell], float)
    x, y, z = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in planes), indexing="ij")
    roofs = np.max(
        [h * shapely.contains_xy(o, x, y) for o, h in zip(outlines, heights, strict=True)], 0
    )
    centres = np.column_stack([each.ravel("F") for each in (x, y, z)])[(z > roofs).ravel("F")]

    built = shapely.union_all(outlines)
    gaps, reach = (
        shapely.distance(built, shapely.points(centres[:, :2])),
        abs(centres[:, :2]).max(1),
    )
    is_low = centres[:, 2] < 3
    by_walls = np.flatnonzero(is_low & (gaps > 1) & (gaps < 6) & (reach < 54))
    on_roofs = np.flatnonzero(
        (gaps == 0) & (centres[:, 2] < roofs.ravel("F")[(z > roofs).ravel("F")] + 3)
    )
    sources = [random.choice(on_roofs)]
    while len(sources) < RELEASES:
        if (
            np.linalg.norm(centres[sources] - centres[k := random.choice(by_walls)], axis=1).min()
            > 15
        ):
            sources.append(k)
    is_mast = (abs(centres[:, 2] - 2.4) < 0.2) & (gaps > 4)
    ring = 64 * np.exp(2j * np.pi * (np.arange(SENSORS - 2) + random.random()) / (SENSORS - 2))
    wanted = [*ring, *(random.uniform(-30, 30, (2, 2)) @ [1, 1j])]
    sensors = [np.argmin(abs(centres[:, :2] @ [1, 1j] - each) + 1e6 * ~is_mast) for each in wanted]

    if not (stored := folder / "couplings.npy").exists():
        write_settings(work := folder / "openfoam", centres[sources])
        make_mesh(work, planes, z > roofs)
        found = []
        for degrees in DIRECTIONS:
            write_fields(work, degrees)
            for relaxation in (0.9, 0.8, 0.7):  # some directions diverge at first
                write_settings(work, centres[sources], relaxation)
                with suppress(subprocess.CalledProcessError):
                    run(work, "simpleFoam")
                    break
            else:
                raise SystemExit(f"OpenFOAM failed; see {work}/simpleFoam.log")
            texts = [(work / f"{ITERATIONS}/s{k}").read_text() for k in range(RELEASES)]
            lists = [re.findall(r"List<scalar>\s+\d+\s+\(([^)]*)", text)[0] for text in texts]
            found.append([np.array(each.split(), float)[sensors] for each in lists])
        np.save(stored, np.maximum(found, 0))
        shutil.rmtree(work)
    return outlines, heights, centres[sensors], centres[sources], np.load(stored)


def wander(random: np.random.Generator, steps: int, memory: float, *shape: int) -> np.ndarray:
    """A Gaussian series of unit variance that forgets over `memory` steps."""
    values, kept = random.standard_normal((steps, *shape)), np.exp(-1 / memory)
    for step in range(1, steps):
        values[step] = kept * values[step - 1] + np.sqrt(1 - kept**2) * values[step]
    return values


def write_site(folder: Path, seed: int, cell: int, weather: int) -> None:
    outlines, heights, sensors, sources, unit = couplings(folder, seed, cell)
    random, steps = np.random.default_rng([seed, weather]), 300 * RELEASES + 120
    degrees = np.cumsum(random.normal(0, 3, steps)) + 20 * wander(random, steps, 8)
    speeds = SPEED * np.exp(0.3 * wander(random, steps, 240) + 0.12 * wander(random, steps, 3))
    weights = np.exp(-(((degrees[:, None] - DIRECTIONS + 180) % 360 - 180) ** 2) / 2 / MEANDER**2)
    weights *= (SPEED / speeds / weights.sum(axis=1))[:, None]
    rates, starts = random.uniform(0.5, 1.5, RELEASES).round(2), 120 + 300 * np.arange(RELEASES)
    is_on = (np.arange(steps)[:, None] >= starts) & (np.arange(steps)[:, None] < starts + 180)
    excess = np.einsum("td,dks,tk->ts", weights, unit, is_on * rates) / PPM
    excess *= np.exp(SCATTER * wander(random, steps, 1, SENSORS) - SCATTER**2 / 2)
    ppm = excess + random.normal(2, 0.08, SENSORS) + random.normal(0, NOISE, excess.shape)

    times = [f"{each}Z" for each in np.datetime64("2025-06-02T00:00:00") + 60 * np.arange(steps)]
    turn, names = np.exp(1j * np.radians(TURN)), [f"S{k + 1}" for k in range(SENSORS)]
    wind = turn * speeds * np.exp(1j * np.radians(degrees))

    def on_site(points: np.ndarray) -> np.ndarray:
        flat = turn * (points[:, :2] @ [1, 1j])
        return np.round([flat.real, flat.imag, points[:, 2]], 2)

    spells = np.take(times, [starts, starts + 180])
    tables = {
        "sensors": ("name,x,y,z", names, *on_site(sensors)),
        "wind": ("time,u,v", times, wind.real.round(2), wind.imag.round(2)),
        "ch4_ppm": (",".join(["time", *names]), times, *ppm.round(2).T),
        "releases": ("start,end,x,y,z,rate_g_s", *spells, *on_site(sources), rates),
    }
    for name, (titles, *columns) in tables.items():
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (folder / f"{name}.csv").write_text("\n".join([titles, *rows, ""]))
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"building {k + 1}", "height": height},
            "geometry": shapely.geometry.mapping(affinity.rotate(outline, TURN, (0, 0))),
        }
        for k, (outline, height) in enumerate(zip(outlines, heights, strict=True))
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "buildings.geojson").write_text(json.dumps(collection))
    (folder / "case.toml").write_text(CASE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1, help="of the buildings and the places")
    parser.add_argument("--weather", type=int, default=0, help="the seed of the wind and the noise")
    parser.add_argument("--cell", type=int, default=2, choices=LAYERS, help="in metres")
    flags = parser.parse_args()
    write_site(flags.folder, flags.seed, flags.cell, flags.weather)
