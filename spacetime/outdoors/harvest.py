"""From what was found on a site to a result."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case
from ..problem.dates import Calendar
from ..problem.readings import Readings
from ..results.candidates import candidate_probabilities
from ..results.file import SensorFit
from ..results.leaks import FORMAT, INTERVAL, LEAK_ROW
from ..results.tracks import ROW
from ..runtime.checks import some_of
from ..runtime.errors import notice, shared_map
from ..views.results import Leaks
from .episodes import RATES
from .events import DEPTH, WIDTH, compared
from .plume import plumes, wind_at
from .record import Record
from .refining import LEAST_GAIN
from .sampling import DRAWS, SAME_PLACE
from .survey import Findings

MAP_VERTICES, MAP_TICKS = (29, 29, 3), 48
LASTING = 3600.0  # seconds, of the leak that the map is for


def harvest(found: Findings, case: Case, comm: MPI.Comm) -> Leaks:
    readings, time, candidates = case.readings, case.time, case.leaks.candidates
    record, ground = found.refiner.record, found.refiner.ground
    edges = np.append(record.times, record.times[-1] + record.tick) - record.tick / 2
    edges = np.clip(edges, time.start, time.end)
    owners = [event for event in found.events for _ in event.sources]
    leaks = list(zip(owners, found.draws, strict=True))
    leaks.sort(key=lambda leak: -np.median(leak[1][:, 3]) * (leak[0].stop - leak[0].start))

    rows, tracks, rates = [], [], np.zeros((len(leaks), 3, len(record.times)), np.float32)
    for number, (event, draws) in enumerate(leaks, start=1):
        best, bounds = np.median(draws, axis=0), np.quantile(draws, INTERVAL, axis=0).T
        rows.append((number, edges[event.start], edges[event.stop], *best, *bounds.ravel()))
        tracks += [(moment, number, *best) for moment in edges[event.start : event.stop + 1]]
        rates[number - 1, :, event.start : event.stop] = np.append(best[3], bounds[3])[:, None]

    places = np.reshape(list(candidates.values()), (-1, 3))
    probabilities = [
        candidate_probabilities(draws[:, :2], places[:, :2], SAME_PLACE, ground.area)
        for _, draws in leaks
    ]
    fit, (vertices, cells) = _sensor_fit(found, readings), ground.mesh(MAP_VERTICES)
    figures: dict[str, Any] = {
        "format": FORMAT,
        "leaks": len(leaks),
        "moving": [],
        "ranks": comm.size,
        "readings": int(np.count_nonzero(record.weights)),
        "misfit": float(np.sqrt(np.nanmean((fit.modelled - fit.measured) ** 2))),
        "calibrated": _calibrated(found, readings, edges),
        "warnings": _warnings(found, edges, case.calendar),
    }
    for warning in figures["warnings"] if comm.rank == 0 else []:
        notice(warning)
    return Leaks(
        table=np.array(rows, LEAK_ROW),
        tracks=np.sort(np.array(tracks, ROW), order=["time", "track"]),
        times=edges,
        rates=rates,
        draws=np.reshape([draws for _, draws in leaks], (-1, DRAWS, 4)),
        vertices=vertices,
        cells=cells,
        detection_limit=np.where(ground.allows(vertices), _limits(found, vertices, comm), np.nan),
        sensors=fit,
        candidate_names=list(candidates),
        candidate_positions=places,
        probabilities=np.reshape(probabilities, (-1, len(places) + 1)),
        figures=figures,
        comm=comm,
    )


def _warnings(found: Findings, edges: np.ndarray, calendar: Calendar | None) -> list[str]:
    moment = calendar.date if calendar else "{:.0f}".format
    spans = [f"{moment(edges[e.start])} to {moment(edges[e.stop])}" for e in found.from_outside]
    warning = f"an excess seems to come from beyond the site, and is not listed: {some_of(spans)}"
    return [warning] if spans else []


def _sensor_fit(found: Findings, readings: Readings) -> SensorFit:
    record = found.refiner.record
    modelled = np.zeros(record.excess.shape)
    for event in found.events:
        model = found.refiner.model(event)
        modelled[model.ticks] += sum(model.parts(event.parameters[None], model.ticks), np.zeros(1))[
            0
        ]
    measured, modelled = (
        np.where(record.weights > 0, each, np.nan).T for each in (record.excess, modelled)
    )
    counts = np.count_nonzero(~np.isnan(record.backgrounds), axis=0)
    means = np.nansum(record.backgrounds, axis=0) / np.where(counts, counts, np.nan)
    return SensorFit(
        readings.names, readings.positions, means / readings.factor, measured, modelled
    )


def _calibrated(found: Findings, readings: Readings, edges: np.ndarray) -> dict[str, object]:
    refiner, record = found.refiner, found.refiner.record
    ends = [extreme.reduce(record.backgrounds) / readings.factor for extreme in (np.fmin, np.fmax)]
    mixing = []
    for event in found.events:
        model = refiner.model(event)
        widths, depths = model.spreads_at(event.air[None], model.ticks)
        times = {"start": edges[event.start], "end": edges[event.stop]}
        mixing.append({**times, "width": widths.mean(), "depth": depths.mean()})
    return {
        # Directions count clockwise, so this is what to add to the vane's.
        "vane_offset_degrees": -float(np.degrees(refiner.calibration.turn)),
        "vane_offset_deviation": float(np.degrees(found.deviations[0])),
        "lag_seconds": float(refiner.calibration.lag),
        "lag_deviation": float(found.deviations[1]),
        "faintest_excess": record.faintest,
        "backgrounds": dict(zip(readings.names, np.transpose(ends).tolist(), strict=True)),
        "mixing": [{key: float(value) for key, value in each.items()} for each in mixing],
    }


def _limits(found: Findings, vertices: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The least rate that would gain enough in an hour of the record's usual wind."""
    record, ground, calibration = (
        found.refiner.record,
        found.refiner.ground,
        found.refiner.calibration,
    )
    ticks = record.ticks_in(0, len(record.times))
    count, ticks = min(len(ticks), LASTING / record.tick), ticks[:: -(-len(ticks) // MAP_TICKS)]
    wind = wind_at(record, ticks, np.array([calibration.turn]), np.array([calibration.lag]))
    rates = ground.typical_rate * np.geomspace(RATES[0] / 30, RATES[-1] * 10, 20)

    def of_chunk(points: np.ndarray) -> list[float]:
        unit = plumes(
            record, wind, points, np.full((1, 1), WIDTH), np.full((1, 1), DEPTH), np.float32
        )
        gains = [_gain(record, ticks, rate * unit) for rate in rates.tolist()]
        # Twice what an event needs, because a real plume is never quite the modelled one.
        shares = np.log(np.maximum(gains, 0).T * count / len(ticks) / (2 * LEAST_GAIN) + 1e-30)
        return [np.exp(np.interp(0, own, np.log(rates), right=np.inf)) for own in shares]

    return np.concatenate(shared_map(comm, of_chunk, np.array_split(vertices, 24)))


def _gain(record: Record, ticks: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """For each trial, what its plume would gain if the sensors read just that."""
    measured = np.arcsinh(excess / record.faintest)
    without, fitted = (compared(measured, each, record, ticks) for each in (0 * measured, measured))
    is_clear = (excess > 2 * record.faintest).any(axis=(1, 2))
    return is_clear * np.sum(without**2 - fitted**2, axis=(1, 2)) / 2
