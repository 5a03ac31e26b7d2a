"""Times `spacetime locate` among buildings as a whole command: its first run, and a later one."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from locate import ENVIRONMENT, whole_command

CASE = """[outdoors]
gas = "methane"
wind = "wind.csv"
wind_height = 20
buildings = "buildings.csv"

[sensors]
positions = "sensors.csv"
readings = "readings.csv"
unit = "ppm"
absolute_noise = 0.05
relative_noise = 0.2
"""


def write_works(folder: Path, ranks: int) -> Path:
    """300 m across, with 40 buildings, 20 sensors, and a day with three leaks. The timed run
    does not get the winds that were computed for its readings."""
    random = np.random.default_rng(0)
    plots = 42.0 * (np.argwhere(np.ones((7, 7)))[random.permutation(49)[:40]] - 3)
    halves, heights = random.uniform(5, 15, (40, 2)), random.uniform(4, 16, 40)
    crossings = 42.0 * (np.argwhere(np.ones((6, 6)))[random.permutation(36)] - 2.5)
    fence = [(x, y) for x in (-150, 0, 150) for y in (-150, 0, 150) if x or y]
    angles = 1 + np.cumsum(random.normal(0, 0.05, 1441)) + random.normal(0, 0.2, 1441)
    boxes = zip(plots - halves, plots + halves, heights, strict=True)
    tables = {
        "buildings": ["xmin,ymin,xmax,ymax,height", *([*a, *b, h] for a, b, h in boxes)],
        "sensors": ["name,x,y,z", *([k, *p, 2.5] for k, p in enumerate([*fence, *crossings[:12]]))],
        "wind": [
            "time,u,v",
            *([60 * k, 4 * np.cos(a), 4 * np.sin(a)] for k, a in enumerate(angles)),
        ],
        "leaks": [
            "x,y,z,rate,start,end",
            *([*crossings[12 + k], 1.5, 3, 28800 * k + 3600, 28800 * k + 21600] for k in range(3)),
        ],
    }
    for name, (titles, *rows) in tables.items():
        lines = [str(titles), *(",".join(map(str, row)) for row in rows), ""]
        (folder / f"{name}.csv").write_text("\n".join(lines))
    (folder / "case.toml").write_text(CASE)
    words = f"mpiexec -n {ranks} spacetime simulate case.toml --leaks leaks.csv --out readings.csv"
    own = ENVIRONMENT | {"SPACETIME_SITES": str(folder / "simulated")}
    subprocess.run(words.split(), cwd=folder, env=own, check=True, stdout=subprocess.DEVNULL)
    return folder / "case.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, nargs="?", help="default: a made-up works, 300 m across")
    parser.add_argument("--ranks", type=int, default=2)
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        case = flags.case or write_works(Path(scratch), flags.ranks)
        ENVIRONMENT["SPACETIME_SITES"] = str(Path(scratch, "sites"))
        for _ in range(2):
            whole_command(case, Path(scratch, "out"), flags.ranks, 1)


if __name__ == "__main__":
    main()
