"""spacetime simulate"""

import numpy as np
from mpi4py import MPI

from ..case.file import Case, files_named_by, read_case
from ..case.formulas import Formula
from ..case.releases import Releases, read_releases
from ..case.values import Scalar
from ..results.folder import check_writable, write_together
from ..results.ownership import Ownership
from ..runtime.checks import check_number, check_whole_number, point_text
from ..runtime.errors import InputError, notice, on_first_rank
from ..tables.table_format import TableFormat
from ..views.tables import write_readings
from .command import Command, log


def run(command: Command) -> None:
    flags, comm = command.arguments, MPI.COMM_WORLD
    out = flags.out if flags.out.suffix == ".csv" else flags.out / "readings.csv"
    if comm.bcast(out.exists()) and not flags.force:
        raise InputError(f"{out} exists already; --force replaces it")
    check_number("--noise", flags.noise or 0, least=0)
    check_whole_number("--seed", flags.seed, least=0)
    case = read_case(flags.case, with_readings=False)
    sensors, site, releases = case.readings, case.outdoors, None
    source: Scalar | None = None
    if flags.leaks is not None:
        releases = on_first_rank(comm, lambda: _releases(case, TableFormat(flags.leaks)))
    elif flags.source is not None:
        source = Formula(flags.source, case.timeline.variables)
    elif (source := case.simulated_source) is None:
        raise InputError(
            f"give --source or --leaks, or a source under [simulation] in {flags.case}"
        )
    # --force may replace the case's readings, which a simulation does not go by, but no input.
    inputs = [*files_named_by(flags.case, comm, but="readings"), *filter(None, [flags.leaks])]
    on_first_rank(comm, lambda: Ownership(out.parent, inputs).check_not_inputs([out.name]))
    check_writable(out.parent, comm)

    if releases is not None and site is not None and not site.needs_mesh:
        from ..sites.simulation import simulate_site

        if site.buildings is not None:
            command.start_firedrake()
        log.info(f"Simulating {len(sensors.names)} sensors")
        times, clean = simulate_site(case, site, releases, comm)
    else:
        times, clean = case.time.times, _on_mesh(command, case, source or 0.0, releases)
    has_background = releases is None or site is None
    values = has_background * sensors.background + clean / sensors.factor
    if flags.noise is None:
        deviations = np.hypot(sensors.absolute_noise, sensors.relative_noise * values)
    else:
        deviations = flags.noise * values
    values = values + deviations * np.random.default_rng(flags.seed).standard_normal(values.shape)
    table = sensors.names, None if case.time.is_steady else times, values, case.calendar
    write_together(out.parent, comm, lambda staged: write_readings(staged / out.name, *table))
    known = np.nan_to_num(values)
    log.info(f"Wrote {out}: readings from {known.min():.4g} to {known.max():.4g}")


def _releases(case: Case, form: TableFormat) -> Releases:
    site = case.outdoors
    releases = read_releases(form, case.timeline, site.air.rate_factor if site else lambda _: None)
    if site is not None and site.buildings is not None:
        site.buildings.check_outside("the leak", releases.names, releases.points)
    is_absent = ~(
        releases._replace(rates=1 + releases.rates).amounts(case.time.start, case.time.end) > 0
    )
    if is_absent.any():
        notice(f"{form.file}: {is_absent.sum()} leak(s) are off for all of the case's time")
    return releases


def _on_mesh(command: Command, case: Case, source: Scalar, releases: Releases | None) -> np.ndarray:
    command.start_firedrake()
    from ..case.onto_mesh import on_mesh
    from ..discrete.forward import march_model, read_by
    from ..discrete.model import DiscreteTransport
    from ..discrete.walls import tell_of_crossings

    command.check_memory(case.domain.vertices, 0, case.is_box)
    when = "in the steady state" if case.time.is_steady else f"over {case.time.steps} steps"
    log.info(f"Simulating {len(case.readings.names)} sensors {when}")
    transport = case.build_transport(leaks=releases.points if releases else None)
    model = DiscreteTransport(transport, case.time)
    tell_of_crossings(transport, model)
    if releases is not None:
        rows, is_outside = model.space.locate(releases.points)
        for k in np.flatnonzero(is_outside).tolist():
            where = f"{releases.names[k]} at {point_text(releases.points[k])}"
            raise InputError(f"the leak {where} is outside the mesh")
        model.add_leaks(rows, releases.amounts)
    return read_by(case.readings, model, march_model(model, on_mesh(source, transport.mesh), None))
