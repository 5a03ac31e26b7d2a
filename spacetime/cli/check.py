"""spacetime check"""

from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case, read_outline
from ..case.formulas import Formula
from ..case.outdoors import Outdoors
from ..case.planning import PlanningCase, purposes, read_planning_case
from ..case.values import Tabled
from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..discrete.operators import check_operator
from ..discrete.region import vertices_inside
from ..discrete.walls import tell_of_crossings
from ..flow.cfd_file import CfdField
from ..inversion.memory import needed_bytes
from ..inversion.places.shares import Shares
from ..problem.series import Series
from ..problem.surface_layer import ROUGHNESS
from ..runtime.checks import some_of
from ..runtime.errors import held_notices, on_first_rank
from ..runtime.memory import available_bytes
from ..tables.summaries import Summary
from .command import Command, log

LISTED_BUILDINGS = 20


def run(command: Command) -> None:
    path = command.arguments.case
    can_plan, has_readings = purposes(path, MPI.COMM_WORLD)
    if can_plan and not has_readings:
        _show(_of_plan(planned := read_planning_case(path, MPI.COMM_WORLD), with_site=True))
        _list_buildings(planned.case)
        log.info("The case is ready for `plan`. The other commands need readings.")
        return
    is_outdoors = on_first_rank(MPI.COMM_WORLD, lambda: read_outline(path, {}, False)[2] is None)
    is_meshed = command.arguments.mesh or not is_outdoors
    case = read_case(path, check_size=command.check_memory if is_meshed else lambda *size: None)
    is_open = case.outdoors and not (case.outdoors.needs_mesh or command.arguments.mesh)
    _show(_of_open_site(case) if is_open else _understood(case))
    _list_buildings(case)
    if can_plan:
        with held_notices():  # they have been told
            _show(_of_plan(read_planning_case(path, MPI.COMM_WORLD), with_site=False))
    for table in case.tables:
        log.info(f"\n{table.file}")
        _show(_of_table(table))
    if is_open:
        log.info("\nThe case is ready for `locate`. With --mesh, this shows what `invert` uses.")
        return

    command.check_memory(case.domain.vertices, case.time.levels, case.is_box)
    problem = case.build_problem()
    model, time = DiscreteTransport(problem.transport, problem.time), problem.time
    seen, comm = Observations(problem.readings, model), model.mesh.comm
    operator, pc = command.solver_choice()
    check_operator(operator, model)
    tell_of_crossings(problem.transport, model)
    vertices_inside(problem.regularisation.region, model)
    if places := problem.regularisation.places:
        Shares(places, model, problem.readings.positions)
    for start, end in pairwise(np.linspace(time.start, time.end, time.steps + 1)):
        model.boundary_values(end)
        model.flux_load(start, end)

    vertices, levels, balance = model.vertices.size, time.levels, model.balance
    needed = needed_bytes(vertices, levels, comm.size, operator, pc, case.is_box)
    is_centred = balance.implicitness == 0.5 or time.is_steady
    scheme = "Crank-Nicolson" if is_centred else f"theta = {balance.implicitness:.2f}"
    order = 'first in time, so that long steps do not swing; stabilisation = "streamline" is second'
    names = {marker: name for name, marker in problem.transport.boundary_names.items()}
    areas = [f"{names.get(m, m)} {area:.6g}" for m, area in model.boundary_areas().items()]
    log.info("")
    _show(
        {
            "areas": ", ".join(areas) or "no boundary is marked",
            "data": f"{seen.means.exists.sum():,} step means of a possible {seen.data.size:,}",
            "scheme": ("steady" if time.is_steady else scheme)
            + ("" if balance.streamline_time is None else ", with SUPG"),
            "order": "second" if is_centred else order,
            "resolution": f"cell Peclet number {model.peclet:.2g}"
            + ("" if time.is_steady else f", Courant number {model.courant:.2g}"),
            "unknowns": f"{3 * vertices * levels:,} ({vertices:,} vertices, {levels} time levels)",
            "memory": f"about {needed / 1e9:.1f} GB of {available_bytes(comm) / 1e9:.1f} GB",
        }
    )
    log.info("The case is ready.")


def _show(lines: dict[str, str]) -> None:
    log.info("\n".join(f"{name + ':':<16}{text}" for name, text in lines.items()))


def _list_buildings(case: Case) -> None:
    buildings = case.outdoors and case.outdoors.buildings
    for name, outline, height in buildings.each[:LISTED_BUILDINGS] if buildings else ():
        west, south, east, north = (f"{round(side, 1) + 0:.10g}" for side in outline.bounds)
        log.info(f"building {name}: x {west} to {east}, y {south} to {north}, {height:.3g} m high")


def _of_open_site(case: Case) -> dict[str, str]:
    """What `locate` uses of it."""
    assert case.outdoors is not None
    lines, site, (lower, upper) = (
        _understood(case),
        case.outdoors,
        (case.domain.lower, case.domain.upper),
    )
    speeds, limits = np.linalg.norm(site.wind.values, axis=1), case.alerts.concentrations
    return _outdoors(case) | {
        "searched": ", ".join(f"{a} {lower[k]:.6g} to {upper[k]:.6g}" for k, a in enumerate("xy")),
        "time": lines["time"].partition(", in ")[0],
        "wind": f"{some_of(site.anemometers)}, at {_range(speeds.round(1))} m/s",
        **{name: lines[name] for name in ("sensors", "readings", "factor", "noise", "leaks")},
        "background": lines["background"] if site.states_background else "from the readings",
        "log": f"{len(case.leaks.log)} entries",
        "alerts": (f"readings above {_range(limits)}; " if np.isfinite(limits).all() else "")
        + f"no new row for {case.alerts.silence:g} s",
    }


def _understood(case: Case) -> dict[str, str]:
    readings, time, penalty, calendar = case.readings, case.time, case.regularisation, case.calendar
    _, times, values = readings.records

    def span(start: float, end: float) -> str:
        return " to ".join(calendar.date(t) if calendar else f"{t:.10g}" for t in (start, end))

    faces = [
        f"{face} {kind}" + ("" if kind == "open" else f" {_text(value)}")
        for face, (kind, value) in case.transport.conditions.items()
    ]
    noise = {"absolute": readings.absolute_noise, "relative": readings.relative_noise}
    stated = [f"{kind} {_range(sizes)}" for kind, sizes in noise.items() if sizes.any()]
    unknown = "estimated, one for all sensors" if readings.shares_background else "estimated"
    region, leaks = case.region or penalty.region, case.leaks
    coefficients = case.transport.coefficients
    if case.transport.groundwater is not None:
        coefficients = vars(case.transport.groundwater) | coefficients
        del coefficients["pace"]
    where = ", anywhere" if region is None else f", within {_text(region)}"
    if penalty.places or penalty.boundary:
        where = f", at {some_of(penalty.places or penalty.boundary)}"
    weights = f"beta_time {penalty.beta_time}, beta_space {penalty.beta_space}"
    permits = [f"{n} {c.permitted:.4g}" for n, c in leaks.candidates.items() if c.permitted]
    return _outdoors(case) | {
        "domain": str(case.domain),
        "time": "steady"
        if time.is_steady
        else f"{span(time.start, time.end)}, in {time.steps} steps of {time.step:.6g}"
        + (f" {calendar.unit}" if calendar else ""),
        **{name: _text(value) for name, value in coefficients.items()},
        "boundary": "; ".join([*faces, "zero flux on any other face"]),
        "sensors": f"{len(readings.names):,} ({some_of(readings.names)})"
        + (f"; moving: {some_of(readings.paths)}" if readings.paths else "")
        + (f"; {np.count_nonzero(readings.lengths)} beam(s)" if readings.lengths.any() else ""),
        "readings": f"{len(values):,}, with values {_range(values)}"
        + ("" if time.is_steady else f", at {span(times.min(), times.max())}"),
        "background": unknown if readings.estimates_background else _range(readings.background),
        "factor": _range(readings.factor),
        "noise": ", ".join(stated) or "not stated",
        "penalty": "fitted to the readings" if penalty.places else f"{penalty.penalty}, {weights}",
        "flux" if penalty.boundary else "source": (
            "not negative" if penalty.nonnegative or penalty.places else "of either sign"
        )
        + where,
        "leaks": f"moving: {str(leaks.moving).lower()}; {len(leaks.candidates)} candidate(s)"
        + (f"; permitted: {some_of(permits)}" if permits else "")
        + ("" if leaks.region is None else f"; within {_text(leaks.region)}"),
    }


def _outdoors(case: Case) -> dict[str, str]:
    if (site := case.outdoors) is None:
        return {}
    air, centre = site.air, site.centre
    method = f"footprints in a wind on {site.grid}" if site.grid else "a closed-form plume"
    method += ", with the mixing, the vane and the backgrounds calibrated"
    method += "; its depth follows the sun" if site.location is not None else ""
    return {
        "air": f"{air.pressure / 100:g} hPa, {air.temperature:.5g} K"
        + (f", a gas of {air.molar_mass:g} g/mol" if air.molar_mass else ""),
        "units": "metres, seconds and grams"
        + (f"; x = y = 0 at latitude {centre[1]:.9g}, longitude {centre[0]:.9g}" if centre else ""),
        "wind height": f"{site.wind_height:g} m",
        **_ground(site),
        "locate uses": f"the mesh, because the case has {site.needs_mesh}"
        if site.needs_mesh
        else method,
    }


def _of_plan(read: PlanningCase, with_site: bool) -> dict[str, str]:
    plan = read.case.plan
    return (_outdoors(read.case) if with_site else {}) | {
        "plan": f"{len(read.names)} places ({some_of(read.names)}) beside {read.present} "
        f"sensor(s), for {plan.rate:.4g} g/s that last {plan.duration:g} s"
    }


def _ground(site: Outdoors) -> dict[str, str]:
    if site.buildings is None:
        return {"roughness": f"{site.roughness:g} m"} if site.roughness else {}
    heights = _range(site.buildings.heights)
    names = some_of(each.name for each in site.buildings.each)
    return {
        "roughness": f"{site.roughness or ROUGHNESS:g} m",
        "buildings": f"{len(site.buildings.each):,} ({names}), {heights} m high",
    }


def _of_table(table: Summary) -> dict[str, str]:
    ranges = [
        f"{title} {_range(np.array(ends))}"
        for title, ends in table.ranges.items()
        if ends[0] <= ends[1]
    ]
    left_out = ", ".join(f"{count:,} ({cause})" for cause, count in table.left_out.items())
    lines = {
        "rows": f"{table.rows:,} used; left out: {left_out or 'none'}",
        "span": table.span,
        "zone": table.zone or ("none" if table.span else ""),
        "units": some_of((f"{title}: {unit}" for title, unit in table.units.items()), 8)
        or "none stated",
        "range": some_of(ranges, 8),
        "non-detects": _non_detects(table),
    }
    return {f"  {name}": text for name, text in lines.items() if text}


def _non_detects(table: Summary) -> str:
    counts = +table.non_detects
    if not counts:
        return ""
    taken = {"half": "half the limit", "limit": "the limit", "zero": "zero", "missing": "gaps"}
    by_title = some_of((f"{title}: {count:,}" for title, count in counts.items()), 8)
    return f"{counts.total():,}, taken as {taken[str(table.below_limit)]} ({by_title})"


def _range(values: np.ndarray) -> str:
    return " to ".join(f"{value:.6g}" for value in np.unique([values.min(), values.max()]))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Outdoors):
        return "computed around the buildings"
    if isinstance(value, CfdField):
        return f"{value}, times {value.factor:g}"
    if isinstance(value, Tabled):
        table = value.table
        where = "times" if isinstance(table, Series) else "points"
        mean = f"({', '.join(f'{part:.4g}' for part in table.values.mean(axis=0))})"
        rows = f"a table at {len(table.values):,} {where}"
        return f"{rows}, with the mean {mean}, times {_text(value.profile)}"
    return value.text if isinstance(value, Formula) else f"{value:.10g}"
