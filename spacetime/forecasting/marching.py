"""The forecast: the concentration after the last reading, and its band at the sensors."""

import logging
from os import PathLike
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import stdtrit

from ..case.formulas import Formula
from ..case.onto_mesh import on_mesh as formula_on_mesh
from ..discrete.forward import march_model
from ..discrete.model import DiscreteTransport
from ..discrete.sensors import still_rows
from ..discrete.variations import unresolved, varied_transport
from ..inversion.corrections import COVERAGE, QUANTILE, Corrections
from ..inversion.hessian import Fields, InverseHessian, Response
from ..inversion.layout import SpaceLayout
from ..inversion.solver import Solver
from ..inversion.tangents import tangent_fields
from ..problem.boxes import AXES
from ..problem.dates import Calendar, moment_text
from ..problem.meshes import dimension_of
from ..problem.time_grid import TimeGrid
from ..problem.transport import InSpaceAndTime, Transport, describe
from ..results.saved import Forecast
from ..results.solution import Solution
from ..runtime.checks import check_number, check_whole_number
from ..runtime.errors import InputError
from ..runtime.memory import refuse_beyond_memory
from .restating import on_mesh, problem_behind, sensors_behind, transport_behind

ASSUMPTIONS = {
    "hold": "the source stays as it was at the last reading",
    "stop": "the source stops at the last reading",
}
FIELDS_AT_ONCE = 4
NUDGE = 0.05  # of a part of the transport, for its effect on the march ahead
SAMPLE_TOLERANCE = 1e-3  # far below the scatter of a few samples

log = logging.getLogger("spacetime")


def forecast(
    result: Solution,
    until: float | str,
    *,
    source: str | InSpaceAndTime = "hold",
    transport: Transport | None = None,
    case: str | PathLike[str] | None = None,
    samples: int = 20,
    seed: int = 0,
) -> Forecast:
    """Marches on from a result's last reading.

    Parameters
    ----------
    result : Result or StoredResult
        Where it starts.
    until : float or str
        A time in the result's unit, or a date in ISO 8601.
    source : str or coefficient
        "hold" keeps it as it last was, and "stop" ends it. Or a formula as in a case file, or a
        coefficient on the transport's mesh.
    transport : Transport, optional
        In place of the result's own. A stored result keeps its case file, or else the coefficients
        that are numbers; any other needs this.
    case : str or path, optional
        A case file on the same mesh, in place of that.
    samples : int
        The draws for the band, each a rough solve. 0 gives no band.
    seed : int
        Fixes those draws.

    Returns
    -------
    Forecast

    Raises
    ------
    InputError
        If `until` is not after the last reading, or the transport is unknown or ends too soon.
    """
    _check(result, samples, seed, transport, case)
    last = result.sensors.last_level
    time = _time_grid(result, until, last)
    comm, steps = result.layout.comm, time.steps
    needed = 8.0 * FIELDS_AT_ONCE * comm.allreduce(len(result.source)) * steps
    refuse_beyond_memory(needed, f"{steps:,} steps", "End the forecast sooner", comm)
    transport = transport or transport_behind(
        result, time.end, None if case is None else Path(case)
    )
    corrections = Corrections.of(result.figures)
    transport = corrections.applied(transport)
    model, sensors = DiscreteTransport(transport, time), sensors_behind(result)
    ends = np.column_stack([result.source[:, last], result.concentration[:, last]])
    last_source, last_concentration = on_mesh(result, ends, transport.mesh).T
    is_held = isinstance(source, str) and source == "hold"
    assumption, stated = _stated(source, transport)

    def march(model: DiscreteTransport, change: Fields | Response | None = None) -> np.ndarray:
        """From the result's last reading, with this change of its fields."""
        model.initial = last_concentration + (change.concentration[:, last] if change else 0)
        held = last_source + (change.source[:, last] if change else 0)
        steady = np.broadcast_to(held[:, None], (len(held), time.steps + 1))
        return np.column_stack(list(march_model(model, steady if is_held else stated, None)))

    # A sensor that moves has no path beyond its readings.
    still = np.flatnonzero(~np.isin(sensors.names, list(sensors.paths)))
    rows = still_rows(model.space, sensors, still) if still.size else None
    own_rows = sp.csr_array((0, model.vertices.size) if rows is None else rows)[
        :, model.vertices.own
    ]

    def read(field: np.ndarray) -> np.ndarray:
        return (model.mesh.comm.allreduce(own_rows @ field) / sensors.factor[still, None]).T

    concentration = march(model)
    expected, margins = read(concentration), np.full((time.steps + 1, len(still)), np.nan)
    if (no_band := _why_no_band(result, samples)) is None:
        log.info(f"Drawing {samples} samples for the band")
        squares = np.zeros(expected.shape)
        with Solver(problem_behind(result, transport)) as solver:
            inverse = InverseHessian(solver.system_solver, SAMPLE_TOLERANCE)
            for change in inverse.draws(result.figures["error_scale"], samples, seed):
                squares += (read(march(model, change)) - expected) ** 2
            state = on_mesh(result, result.concentration, transport.mesh)
            changes = tangent_fields(solver.system_solver, state, corrections.parts)
            shifts = np.array([read(march(model, change)) - expected for change in changes])
        for shift, part in zip(shifts, corrections.parts, strict=False):
            varied = DiscreteTransport(varied_transport(transport, {part: NUDGE}), time)
            shift += (read(march(varied)) - expected) / NUDGE
        shifts[-1] += read(unresolved(model, concentration))
        by_model = (
            QUANTILE * np.sqrt(np.apply_along_axis(corrections.variance, 0, shifts))
            if still.size
            else 0
        )
        by_noise = stdtrit(samples, (1 + COVERAGE) / 2) * np.sqrt(squares / samples)
        margins = np.hypot(by_noise, by_model)
    values = result.sensors.background[still] + expected
    return Forecast(
        SpaceLayout(model.space, model.matrix(model.mass)),
        time.times,
        concentration,
        [sensors.names[k] for k in still],
        values,
        values - margins,
        values + margins,
        assumption,
        no_band,
        result.settings,
    )


def _check(result: object, samples: int, seed: int, transport: object, case: object) -> None:
    check_whole_number("the number of samples", samples, least=0)
    check_whole_number("the seed", seed, least=0)
    if not isinstance(result, Solution):
        raise InputError(
            "a forecast needs the field that `invert` recovers. For the leaks that `locate` found, "
            "use `spacetime simulate --leaks`."
        )
    if result.is_steady:
        raise InputError("the result is steady, so its forecast is the result itself")
    if not result.converged:
        raise InputError("the result did not converge, so it is no start for a forecast")
    if transport is not None and case is not None:
        raise InputError("give a transport or a case, not both")


def _time_grid(result: Solution, until: float | str, last: int) -> TimeGrid:
    """In steps no longer than the result's."""
    calendar, step = Calendar.of(result.settings), float(np.diff(result.times).mean())
    start, end = float(result.times[last]), until
    try:
        end = float(until)
    except (TypeError, ValueError):
        try:
            end = calendar.time(str(until)) if calendar else until
        except ValueError:
            raise InputError(f"'{until}' is neither a time nor a date in ISO 8601") from None
    check_number("the forecast's end", end)
    if float(end) <= start + 1e-9 * step:
        reached = moment_text(calendar, start, step)
        raise InputError(f"the forecast must end after the last reading, which is at {reached}")
    return TimeGrid(start, float(end), int(np.ceil((float(end) - start) / step - 1e-9)))


def _stated(source: str | InSpaceAndTime, transport: Transport) -> tuple[str, InSpaceAndTime]:
    """In words, and as a coefficient."""
    if not isinstance(source, str):
        return f"the source is {describe(source)}", source
    if source in ASSUMPTIONS:
        return ASSUMPTIONS[source], 0.0
    formula = Formula(source, AXES[: dimension_of(transport.mesh)] + "t")
    return f"the source is {source}", formula_on_mesh(formula, transport.mesh)


def _why_no_band(result: Solution, samples: int) -> str | None:
    if not samples:
        return "no samples were asked for"
    if result.places is not None:
        return "a result at listed places keeps no posterior to draw from"
    if "error_scale" not in result.figures:
        return result.figures.get("no_intervals", "the result has no intervals; invert it again")
    return None
