"""spacetime locate"""

from mpi4py import MPI

from ..case.building import condition_on_mesh
from ..case.file import read_case
from ..case.formulas import Formula
from ..leaks.locate import locate
from ..leaks.memory import check_mesh_size
from ..runtime.checks import check_whole_number
from ..views.leak_summary import summary_text
from .command import Command, cost_lines, log


def run(command: Command) -> None:
    flags = command.arguments
    check_whole_number("--seed", flags.seed, least=0)
    with command.phase("data", f"Reading {flags.case}"):
        case = read_case(
            flags.case,
            check_size=lambda vertices, _: check_mesh_size(vertices, MPI.COMM_WORLD),
            period={"start": flags.start, "end": flags.end},
        )
    command.check_output()
    with command.phase("mesh", "Building the mesh"):
        problem = case.build_problem()
    asked, region = case.leaks, case.leaks.region
    if isinstance(region, Formula):
        region = condition_on_mesh(region, problem.transport.mesh)
    leaks = locate(
        problem, region=region, candidates=asked.candidates, moving=asked.moving, seed=flags.seed
    )
    leaks.seconds = command.watch.with_rest(leaks.seconds)
    leaks.settings |= {"command": command.words, **case.settings}
    log.info(f"Writing {flags.out}")
    report = leaks.save(flags.out, plots=not flags.no_plots)
    log.info(f"\n{summary_text(leaks)}\n\n{cost_lines(report)}")
