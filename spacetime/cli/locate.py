"""spacetime locate"""

from functools import partial
from typing import Any

from mpi4py import MPI

from ..case.file import Case
from ..case.formulas import Formula
from ..results.account import Account
from ..runtime.errors import InputError, notice
from ..runtime.timing import Stopwatch
from ..sites.monitoring.alert_log import program
from ..sites.monitoring.new_rows import CaseReader
from ..sites.monitoring.updating import FolderRun
from ..views.field_summary import cost_lines
from ..views.leak_summary import alert_text, summary_text
from .command import Command, log


def run(command: Command) -> None:
    flags = command.arguments
    if flags.on_alert is not None and not flags.update:
        raise InputError("--on-alert needs --update, which raises the alerts")
    period = {"start": flags.start, "end": flags.end}
    leaks, alerts = FolderRun(
        CaseReader(flags.case, period, flags.seed, flags.update, MPI.COMM_WORLD),
        flags.out,
        plots=not flags.no_plots,
        settings={"command": command.words},
        start_solvers=command.start_firedrake,
        on_mesh=partial(_on_mesh, command),
        recipient=None if flags.on_alert is None else program(flags.on_alert),
    ).run()
    parts = (
        summary_text(leaks),
        alert_text(leaks, alerts) if flags.update else "",
        cost_lines(leaks.report),
    )
    log.info("\n" + "\n\n".join(filter(None, parts)))


def _on_mesh(command: Command, case: Case) -> tuple[Account, dict[str, Any], dict[str, float]]:
    command.start_firedrake()
    from ..case.onto_mesh import condition_on_mesh
    from ..sites.dispersion.mesh.memory import check_mesh_size
    from ..sites.on_mesh import account_on_mesh

    check_mesh_size(case.domain.vertices, case.time.steps, MPI.COMM_WORLD)
    if case.outdoors is not None and MPI.COMM_WORLD.rank == 0:
        notice(f"the case has {case.outdoors.needs_mesh}, so it is solved on its mesh")
    log.info("Building the mesh")
    with (watch := Stopwatch()).phase("mesh"):
        problem = case.build_problem()
    asked, region = case.leaks, case.leaks.region
    if isinstance(region, Formula):
        region = condition_on_mesh(region, problem.transport.mesh)
    given = region, asked.candidates, asked.moving, command.arguments.seed
    return *account_on_mesh(problem, *given, watch), watch.seconds
