"""spacetime plan"""

from mpi4py import MPI

from ..case.file import files_named_by
from ..results.plan import check_plan_folder
from ..sites.planning.plan import planned
from ..views.field_summary import cost_lines
from ..views.plan import summary_text
from .command import Command, log


def run(command: Command) -> None:
    flags, comm = command.arguments, MPI.COMM_WORLD
    check_plan_folder(flags.out, comm, not flags.no_plots, files_named_by(flags.case, comm))
    log.info(f"Reading {flags.case}")
    plan = planned(flags.case, flags.sensors, flags.seed, comm, command.start_firedrake)
    log.info(f"Writing {flags.out}")
    report = plan.save(flags.out, plots=not flags.no_plots)
    log.info(f"\n{summary_text(plan)}\n\n{cost_lines(report)}")
