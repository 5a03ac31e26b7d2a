"""The `spacetime` command."""

import argparse
import atexit
import gc
from pathlib import Path

from .. import __version__
from .arguments import Parser, add_inversion_arguments, add_output_arguments, add_solver_arguments
from .command import Command, imported

DESCRIPTION = "Sensors saw a pollutant: find where it came from, when, and how much."

TEMPLATES = {
    "outdoors": "an open site with an anemometer",
    "river": "a spill in one dimension",
    "aquifer": "a plume in plan, with wells",
    "image": "gas columns in a steady state",
}


def main() -> int:
    parser = Parser(prog="spacetime", description=DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"spacetime {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, summary: str, takes_case: bool = True) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary)
        own.set_defaults(command=name, needs_firedrake=takes_case)
        if takes_case:
            own.add_argument("case", type=Path, help="the case file, in TOML")
        return own

    init = add("init", "write a commented case that runs as it is", takes_case=False)
    init.add_argument("folder", type=Path, nargs="?", default=Path(), help="default: this one")
    kinds = init.add_mutually_exclusive_group()
    for kind, text in TEMPLATES.items():
        kinds.add_argument(f"--{kind}", action="store_const", dest="kind", const=kind, help=text)

    check = add("check", "check a case, and show what it says and what it needs")
    check.add_argument("--mesh", action="store_true", help="outdoors, show what invert uses too")
    add_solver_arguments(check)
    add_inversion_arguments(add("invert", "recover a source field from many sensors"))

    ahead = add("forecast", "march on from the result of invert", takes_case=False)
    ahead.set_defaults(needs_firedrake=True)
    ahead.add_argument("result", type=Path, help="a result.h5, or its folder")
    ahead.add_argument("--until", required=True, metavar="TIME", help="a time, or a date")
    ahead.add_argument(
        "--source",
        default="hold",
        metavar="WHAT",
        help="hold (the default) keeps it as it last was; stop ends it; or a formula in x, y, z, t",
    )
    ahead.add_argument("--case", type=Path, metavar="FILE", help="in place of the result's own")
    ahead.add_argument("--samples", type=int, default=20, metavar="N", help="for the band (20)")
    ahead.add_argument("--seed", type=int, default=0, metavar="S", help="of the samples")
    ahead.add_argument("--no-intervals", action="store_true", help="skip the band")
    add_output_arguments(ahead, Path("forecast"))

    locate = add("locate", "find point leaks from a few sensors, with intervals")
    locate.set_defaults(needs_firedrake="perhaps")
    add_output_arguments(locate)
    locate.add_argument(
        "--update", action="store_true", help="add the new rows to the result in DIR, with alerts"
    )
    locate.add_argument(
        "--on-alert", metavar="PROGRAM", help="gets each new alert as JSON on its standard input"
    )
    for name in ("start", "end"):
        locate.add_argument(f"--{name}", metavar="TIME", help=f"in place of the case's {name}")
    locate.add_argument("--seed", type=int, default=0, metavar="S", help="of the random draws")

    simulate = add("simulate", "write the readings that a given source would cause")
    simulate.set_defaults(needs_firedrake="perhaps")
    given = simulate.add_mutually_exclusive_group()
    given.add_argument("--source", metavar="FORMULA", help="in x, y, z, t (default: the case's)")
    given.add_argument(
        "--leaks", type=Path, metavar="TABLE", help="x, y, z and rate, and perhaps start and end"
    )
    simulate.add_argument(
        "--noise", type=float, metavar="E", help="relative noise (default: the case's noise)"
    )
    simulate.add_argument("--seed", type=int, default=0, metavar="S", help="the noise's seed")
    simulate.add_argument(
        "--out",
        type=Path,
        default=Path("simulated.csv"),
        metavar="FILE",
        help="a .csv file, or a folder for readings.csv (default: %(default)s)",
    )
    simulate.add_argument("--force", action="store_true", help="replace the file if it exists")

    plan = add("plan", "choose the places for sensors, from the wind alone")
    plan.set_defaults(needs_firedrake="perhaps")
    plan.add_argument("--sensors", type=int, required=True, metavar="N", help="how many to add")
    add_output_arguments(plan, Path("plan"))
    plan.add_argument("--seed", type=int, default=0, metavar="S", help="of the trial leaks")

    plot = add("plot", "make a result's figures, page and tables again", takes_case=False)
    plot.add_argument("result", type=Path, help="a result.h5 or leaks.h5, or its folder")
    plot.add_argument("--out", type=Path, metavar="DIR", help="default: beside the result")

    def run(command: Command) -> None:
        # Each is loaded when asked for, so that --help answers at once.
        imported(f".{command.arguments.command}").run(command)

    atexit.register(gc.freeze)  # A last search for garbage would only delay the prompt.
    return Command(DESCRIPTION, parser).run(run)
