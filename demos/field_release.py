"""Find the methane releases at METEC, given when each began and ended. See docs/field-data.md."""

import csv
import shutil
import tempfile
from datetime import datetime
from pathlib import Path

import spacetime
from spacetime.cli import Command


def main(command: Command) -> None:
    folder, plots = command.arguments.data, not command.arguments.no_plots
    try:
        with (folder / "releases.csv").open(newline="", encoding="utf-8-sig") as file:
            windows = [(row["start"].strip(), row["end"].strip()) for row in csv.DictReader(file)]
    except (OSError, KeyError, AttributeError) as error:
        raise spacetime.InputError(
            f"cannot read the starts and ends in {folder / 'releases.csv'}: {error}"
        ) from None
    command.check_output("estimates.csv", "map.png")
    case = {
        "outdoors": {
            "gas": "methane",
            "wind": folder / "wind.csv",
            "pressure": "845 hPa",
            "temperature": "290 K",
        },
        "sensors": {
            "positions": folder / "sensors.csv",
            "readings": folder / "ch4_ppm.csv",
            "unit": "ppm",
        },
        "time": {"zone": "UTC"},
        "leaks": {"region": "z < 6"},
    }
    leaks = spacetime.locate_site(case, spells=windows)
    rows = [[*window, *estimate(leaks, window)] for window in windows]

    def write(out: Path) -> None:
        with (out / "estimates.csv").open("w", newline="") as file:
            titles = ["start", "end", "x", "y", "rate_g_s"]
            csv.writer(file, lineterminator="\n").writerows(
                [titles, *(row for row in rows if row[2:])]
            )
        if plots:
            shutil.copy(Path(drawn, "plan.png"), out / "map.png")

    with tempfile.TemporaryDirectory() as own:
        leaks.save(drawn := leaks.comm.bcast(own), plots=plots)
        command.write(write)
    if empty := [row[0] for row in rows if not row[2:]]:
        raise spacetime.InputError(f"no sensor has readings in the window from {', '.join(empty)}")


def estimate(leaks: "spacetime.Leaks", window: tuple[str, str]) -> list[str]:
    """The position of the window's largest leak, and the rate of all."""
    origin = datetime.fromisoformat(leaks.settings["calendar"]["origin"])
    moments = map(datetime.fromisoformat, window)
    start, end = (
        (each.replace(tzinfo=each.tzinfo or origin.tzinfo) - origin).total_seconds()
        for each in moments
    )
    misses = abs(leaks.table["start"] - max(start, 0)) + abs(
        leaks.table["end"] - min(end, leaks.times[-1])
    )
    own = leaks.table[
        (misses == misses.min(initial=1e99))
        & (leaks.table["start"] < end)
        & (leaks.table["end"] > start)
    ]
    return (
        [f"{own['x'][0]:.2f}", f"{own['y'][0]:.2f}", f"{own['rate'].sum():.4g}"] if len(own) else []
    )


if __name__ == "__main__":
    program = Command("Find each methane release from the site's sensors and wind", resumes=False)
    program.parser.add_argument("data", type=Path, metavar="DATA_DIR", help="the folder of tables")
    raise SystemExit(program.run(main))
