"""spacetime invert"""

from ..case.file import read_case
from ..results.names import FIELD_FILES
from .command import Command


def run(command: Command) -> None:
    with command.phase("data", f"Reading {command.arguments.case}"):
        case = read_case(command.arguments.case, check_size=command.check_memory)
    command.check_output(*FIELD_FILES, inputs=case.inputs)
    with command.phase("mesh", "Building the mesh"):
        problem = case.build_problem()
    command.invert(problem, settings=case.settings)
