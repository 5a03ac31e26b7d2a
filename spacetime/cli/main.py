"""The `spacetime` command."""

from pathlib import Path

from .. import __version__
from .arguments import Parser, add_inversion_arguments
from .command import Command

DESCRIPTION = "Sensors saw a pollutant: find where it came from, when, and how much."


def main() -> int:
    parser = Parser(prog="spacetime", description=DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"spacetime {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    summary = "recover the source of a case"
    invert = commands.add_parser("invert", help=summary, description=summary)
    invert.add_argument("case", type=Path, help="the case file, in TOML")
    add_inversion_arguments(invert)
    invert.set_defaults(action=_invert)

    return Command(DESCRIPTION, parser).run(lambda command: command.arguments.action(command))


def _invert(command: Command) -> None:
    from ..problem import Problem
    from ..reading.case import read_case

    with command.phase("data", f"Reading {command.arguments.case}"):
        case = read_case(command.arguments.case)
    command.check_output()
    with command.phase("mesh", "Building the mesh"):
        transport = case.build_transport()
    problem = Problem(transport, case.time, case.readings, case.regularisation)
    command.invert(problem, settings={"case_file": case.text})
