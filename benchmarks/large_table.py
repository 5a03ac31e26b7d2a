"""The time and memory that reading a large table takes. One size to a run, for a true peak."""

import argparse
import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pyarrow as pa
import pyarrow.csv

SENSORS = 100
ROWS_AT_ONCE = 1000
CASE = """
domain = { box = [[0, 0, 0], [1, 1, 1]], vertices = [3, 3, 3] }
time = { steps = 10 }
transport = { diffusivity = 1 }
sensors = { positions = "sensors.csv", readings = "readings.csv" }
"""


def write_case(folder: Path, count: int, layout: str) -> None:
    names = [f"S{number}" for number in range(SENSORS)]
    (folder / "case.toml").write_text(CASE)
    (folder / "sensors.csv").write_text("name,x,y,z\n" + "".join(f"{n},0,0,0\n" for n in names))
    random = np.random.default_rng(0)
    with (folder / "readings.csv").open("wb") as file:
        for first in range(0, count // SENSORS, ROWS_AT_ONCE):
            times = np.datetime64("2024-05-31T00:00:00") + np.arange(first, first + ROWS_AT_ONCE)
            values = random.uniform(size=(ROWS_AT_ONCE, SENSORS)).round(6)
            if layout == "wide":
                columns = {"time": times, **dict(zip(names, values.T, strict=True))}
            else:
                columns = {"time": times.repeat(SENSORS), "sensor": names * ROWS_AT_ONCE}
                columns["value"] = values.ravel()
            options = pyarrow.csv.WriteOptions(include_header=first == 0)
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10, help="of readings (%(default)s)")
    parser.add_argument("--layout", choices=["wide", "long"], default="long")
    flags = parser.parse_args()
    del sys.argv[1:]  # PETSc would take them for its own
    from spacetime.case.file import read_case

    with tempfile.TemporaryDirectory() as folder:
        write_case(Path(folder), flags.millions * 10**6, flags.layout)
        size = Path(folder, "readings.csv").stat().st_size / 1e6
        before, started = peak_megabytes(), perf_counter()
        count = len(read_case(Path(folder, "case.toml")).readings.records.values)
        print(
            f"{count:,} readings, {flags.layout}, {size:.0f} MB: {perf_counter() - started:.1f} s, "
            f"{peak_megabytes() - before:.0f} MB of memory"
        )


if __name__ == "__main__":
    main()
