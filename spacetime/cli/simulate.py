"""spacetime simulate"""

import numpy as np
from mpi4py import MPI

from ..case.building import on_mesh
from ..case.file import read_case
from ..case.formulas import Formula
from ..case.values import IN_SPACE_AND_TIME
from ..discrete.forward import simulate
from ..results.folder import check_writable, write_together
from ..runtime.checks import check_number, check_whole_number
from ..runtime.errors import InputError
from ..views.tables import write_readings
from .command import Command, log


def run(command: Command) -> None:
    flags, comm = command.arguments, MPI.COMM_WORLD
    out = flags.out if flags.out.suffix == ".csv" else flags.out / "readings.csv"
    if comm.bcast(out.exists()) and not flags.force:
        raise InputError(f"{out} exists already; --force replaces it")
    check_number("--noise", flags.noise or 0, least=0)
    check_whole_number("--seed", flags.seed, least=0)
    case = read_case(
        flags.case,
        with_readings=False,
        check_size=lambda vertices, _, is_box: command.check_memory(vertices, 0, is_box),
    )
    source = (
        case.simulated_source if flags.source is None else Formula(flags.source, IN_SPACE_AND_TIME)
    )
    if source is None:
        raise InputError(f"give --source, or a source under [simulation] in {flags.case}")
    check_writable(out.parent, comm)

    sensors = case.readings
    log.info(f"Simulating {len(sensors.names)} sensors over {case.time.steps} steps")
    transport = case.build_transport()
    clean = simulate(
        transport,
        case.time,
        on_mesh(source, transport.mesh),
        sensors.positions,
        names=sensors.names,
        paths=sensors.paths,
        ends=sensors.ends,
    )
    values = sensors.background + clean.values / sensors.factor
    if flags.noise is None:
        deviations = np.hypot(sensors.absolute_noise, sensors.relative_noise * values)
    else:
        deviations = flags.noise * values
    values = values + deviations * np.random.default_rng(flags.seed).standard_normal(values.shape)
    table = sensors.names, case.time.times, values, case.calendar
    write_together(out.parent, comm, lambda staged: write_readings(staged / out.name, *table))
    log.info(f"Wrote {out}: readings from {values.min():.4g} to {values.max():.4g}")
