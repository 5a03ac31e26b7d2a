"""From the best explanation to a result in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..problem.statement import Problem
from ..problem.time_grid import TimeGrid
from ..results.candidates import candidate_probabilities
from ..results.file import SensorFit
from ..results.leaks import FORMAT, INTERVAL, LEAK_ROW
from ..results.tracks import ROW
from ..runtime.errors import notice, shared_map
from ..views.results import Leaks
from .changes import MOST_LEAKS
from .detection import detection_limits
from .fit import Explanation, Linearised
from .leak import Leak
from .misfit import Misfit, Sizes, likeliest_sizes
from .posterior import DRAWS, Draws, draw_leak, widened
from .survey import Survey

CANDIDATE_SIZE = 0.25  # of a cell
# A model that is off by more than this share of the signal has a wrong wind, or worse.
POOR_FIT = 0.25


def harvest(
    problem: Problem,
    survey: Survey,
    best: Explanation,
    candidates: Mapping[str, np.ndarray],
    random: np.random.Generator,
) -> Leaks:
    sites, time, unit = survey.footprints.sites, problem.time, survey.unit
    model = Linearised(survey, sorted(best.leaks, key=lambda leak: -leak.rates().sum()))
    sizes = likeliest_sizes(survey, model.signal, best.sizes, model.slopes)[0]
    misfit = Misfit(survey, model.signal, sizes)
    draws = _draw_all(model, Misfit(survey, model.signal, widened(sizes)), random)
    pairs = list(enumerate(zip(model.leaks, draws, strict=True), start=1))

    places = np.reshape(list(candidates.values()), (-1, 3))
    volume = sites.volumes[sites.is_allowed].sum()
    probabilities = [
        candidate_probabilities(each.positions, places, CANDIDATE_SIZE * sites.cell_size, volume)
        for each in draws
    ]
    histories = [
        [leak.rates(), *np.quantile(each.histories, INTERVAL, axis=0)] for _, (leak, each) in pairs
    ]
    tracks = [row for number, (leak, _) in pairs for row in _track(number, leak, time, unit)]
    fit = _sensor_fit(problem, model, misfit)
    figures: dict[str, Any] = {
        "format": FORMAT,
        "leaks": len(pairs),
        "moving": [number for number, (leak, _) in pairs if leak.moves],
        "sizes": [float(np.exp(leak.log_size).sum()) for leak in model.leaks],
        "ranks": sites.comm.size,
        "readings": int(survey.exists.sum()),
        "misfit": float(np.sqrt(np.nanmean((fit.modelled - fit.measured) ** 2))),
        "calibrated": _calibrated(sizes, fit, survey),
        "warnings": _warnings(model, sizes),
    }
    for warning in figures["warnings"] if sites.comm.rank == 0 else []:
        notice(warning)
    return Leaks(
        table=np.array([_row(number, *pair, time, unit) for number, pair in pairs], LEAK_ROW),
        tracks=np.sort(np.array(tracks, ROW), order=["time", "track"]),
        times=time.times,
        rates=unit * np.reshape(histories, (-1, 3, time.steps)),
        draws=np.reshape(
            [np.column_stack([each.positions, unit * each.rates]) for each in draws], (-1, DRAWS, 4)
        ),
        vertices=sites.points,
        cells=sites.cells,
        detection_limit=unit * detection_limits(model, misfit),
        sensors=fit,
        candidate_names=list(candidates),
        candidate_positions=places,
        probabilities=np.reshape(probabilities, (-1, len(places) + 1)),
        figures=figures,
        comm=sites.comm,
    )


def _draw_all(model: Linearised, misfit: Misfit, random: np.random.Generator) -> list[Draws]:
    comm, streams = model.survey.footprints.sites.comm, random.spawn(len(model.leaks))
    return shared_map(comm, lambda k: draw_leak(model, misfit, k, streams[k]), range(len(streams)))


def _row(number: int, leak: Leak, draws: Draws, time: TimeGrid, unit: float) -> tuple[float, ...]:
    best = np.append(leak.mean_position(), unit * leak.mean_rate())
    drawn = np.column_stack([draws.positions, unit * draws.rates])
    best[:3] = np.clip(best[:3], drawn[:, :3].min(axis=0), drawn[:, :3].max(axis=0))
    low, high = np.quantile(drawn, INTERVAL, axis=0)
    bounds = np.column_stack([np.minimum(low, best), np.maximum(high, best)])
    return number, *(time.start + time.step * leak.edges[[0, -1]]), *best, *bounds.ravel()


def _track(number: int, leak: Leak, time: TimeGrid, unit: float) -> list[tuple[float, ...]]:
    """At the levels from its start to its end, or around them if there is none."""
    levels, first, last = np.arange(time.steps + 1), leak.edges[0], leak.edges[-1]
    is_on = ((levels >= leak.edges[::2, None]) & (levels <= leak.edges[1::2, None])).any(axis=0)
    if not is_on.any():
        is_on = levels == round((first + last) / 2)
    rates = unit * leak.strengths(at_levels=True) * is_on
    rows = zip(time.times, leak.positions(at_levels=True), rates, strict=True)
    on = np.flatnonzero(is_on)
    return [(moment, number, *point, rate) for moment, point, rate in rows][on[0] : on[-1] + 1]


def _sensor_fit(problem: Problem, model: Linearised, misfit: Misfit) -> SensorFit:
    survey, readings = model.survey, problem.readings
    offsets = misfit.backgrounds(model.signal.residuals)
    measured, modelled = (
        np.where(survey.exists, survey.unit * (values + survey.given), np.nan).T
        for values in (survey.data - offsets, model.signal.modelled)
    )
    background = readings.background + survey.unit * offsets / readings.factor
    return SensorFit(readings.names, readings.positions, background, measured, modelled)


def _calibrated(sizes: Sizes, fit: SensorFit, survey: Survey) -> dict[str, object]:
    backgrounds = dict(zip(fit.names, fit.background.tolist(), strict=True))
    return {
        "lasting_model_error": sizes.lasting,
        "wandering_model_error": sizes.wandering,
        "further_absolute_noise": sizes.absolute * survey.unit,
        "further_relative_noise": sizes.relative,
        **({"backgrounds": backgrounds} if survey.estimates_background else {}),
    }


def _warnings(model: Linearised, sizes: Sizes) -> list[str]:
    survey, warnings = model.survey, []
    stated = np.sqrt(np.mean(model.signal.stated[survey.exists]))
    if model.leaks and (error := np.hypot(sizes.lasting, sizes.wandering)) > POOR_FIT:
        warnings.append(
            f"the model misses the readings by about {error:.0%}. Check the wind, the diffusivity "
            "and the backgrounds, or refine the mesh."
        )
    if sizes.absolute > 0.05 and sizes.absolute > 3 * stated > 0:
        warnings.append(
            "no point leaks explain the readings to their stated noise. Check the wind and the "
            "backgrounds; for a source that is spread out, use invert."
        )
    if len(model.leaks) == MOST_LEAKS:
        warnings.append(f"the search stops at {MOST_LEAKS} leaks, so there may be more")
    return warnings
