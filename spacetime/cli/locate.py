"""spacetime locate"""

from mpi4py import MPI

from ..case.file import Case, read_case
from ..case.formulas import Formula
from ..leaks.checkpoints import forget
from ..runtime.checks import check_whole_number
from ..runtime.errors import notice
from ..views.leak_summary import summary_text
from ..views.results import Leaks
from .command import Command, cost_lines, log


def run(command: Command) -> None:
    flags, comm = command.arguments, MPI.COMM_WORLD
    check_whole_number("--seed", flags.seed, least=0)
    with command.phase("data", f"Reading {flags.case}"):
        case = read_case(flags.case, period={"start": flags.start, "end": flags.end})
    if case.outdoors is None or case.outdoors.needs_mesh:
        leaks = _on_mesh(command, case)
    else:
        from ..locating.outdoors import locate_case

        command.check_output()
        leaks = locate_case(case, None, flags.seed, flags.out, comm, command.start_firedrake)
    leaks.seconds = command.watch.with_rest(leaks.seconds)
    leaks.settings |= {"command": command.words, **case.settings}
    log.info(f"Writing {flags.out}")
    report = leaks.save(flags.out, plots=not flags.no_plots)
    forget(flags.out, comm)
    log.info(f"\n{summary_text(leaks)}\n\n{cost_lines(report)}")


def _on_mesh(command: Command, case: Case) -> Leaks:
    command.start_firedrake()
    from ..case.onto_mesh import condition_on_mesh
    from ..dispersion.mesh.memory import check_mesh_size
    from ..locating.on_mesh import locate_on_mesh

    check_mesh_size(case.domain.vertices, MPI.COMM_WORLD)
    command.check_output()
    if case.outdoors is not None and MPI.COMM_WORLD.rank == 0:
        notice(f"the case has {case.outdoors.needs_mesh}, so it is solved on its mesh")
    with command.phase("mesh", "Building the mesh"):
        problem = case.build_problem()
    asked, region = case.leaks, case.leaks.region
    if isinstance(region, Formula):
        region = condition_on_mesh(region, problem.transport.mesh)
    seed = command.arguments.seed
    return locate_on_mesh(problem, region, asked.candidates, asked.moving, seed, case.calendar)
