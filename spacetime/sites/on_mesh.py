"""Locating the leaks of a problem on a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..discrete.walls import wall_crossings
from ..problem.leaks import check_moving, named_candidates
from ..problem.meshes import dimension_of, own_points
from ..problem.readings import Readings
from ..problem.statement import Problem
from ..problem.transport import describe
from ..results.account import Account, Finding
from ..results.saved import Leaks
from ..runtime.checks import check_number, check_whole_number
from ..runtime.errors import InputError
from ..runtime.progress import announce
from ..runtime.timing import Stopwatch
from .dispersion.mesh.dispersion import MeshDispersion
from .dispersion.mesh.flow import Flow
from .dispersion.mesh.memory import check_mesh_size
from .dispersion.mesh.region import MeshRegion
from .inference.inference import account_of, searched
from .inference.site import Site
from .inference.timing.spells import Spells
from .monitoring.identities import with_ids
from .monitoring.tabulation import tabulated
from .priors.mesh import mesh_priors
from .screening.backgrounds import sensor_noise
from .screening.instruments import screened
from .screening.record import Record

PRECISION = 1e-4  # of the largest excess: no sensor is taken to be better
BACKGROUND_SPREAD = 5.0  # times the largest excess, if the background is to be estimated
RAISED = 5.0  # deviations of the noise


def locate(
    problem: Problem,
    *,
    region: Any = None,
    candidates: Mapping[str, Sequence[float] | ArrayLike] | None = None,
    moving: bool | str = "auto",
    watched_rate: float | None = None,
    seed: int = 0,
) -> Leaks:
    """Finds point leaks on a mesh: how many, where, when and how large, with 90% intervals.

    Parameters
    ----------
    problem : Problem
        With steps in time. Of its regularisation, only the region counts.
    region : UFL condition, or two corners, optional
        Where a leak may be. Default: the problem's region, or everywhere.
    candidates : mapping, optional
        Equipment by name: a position, perhaps followed by a radius.
    moving : bool or "auto"
        Whether leaks move. "auto" lets the readings decide for each.
    watched_rate : float, optional
        The steady leak, in mass per time, that an all-clear must rule out. Without it, any finite
        limit will do.
    seed : int
        Fixes the random draws.

    Returns
    -------
    Leaks

    Raises
    ------
    InputError
        If the problem is steady, a sensor or a candidate is outside, or memory would run out.
    """
    check_whole_number("the seed", seed, least=0)
    watch, stated = Stopwatch(), {}
    if watched_rate is not None:
        check_number("watched_rate", watched_rate, above=0)
        stated = {"watched_rate": watched_rate}
    account, settings = account_on_mesh(problem, region, candidates or {}, moving, seed, watch)
    leaks = tabulated(with_ids(account), settings | stated, problem.transport.mesh.comm)
    leaks.seconds = watch.seconds
    return leaks


def account_on_mesh(
    problem: Problem, region: Any, candidates: Any, moving: bool | str, seed: int, watch: Stopwatch
) -> tuple[Account, dict[str, Any]]:
    """With the settings to record."""
    check_moving(moving)
    region = problem.regularisation.region if region is None else region
    site = site_on_mesh(problem, region, candidates, moving, watch)
    with watch.phase("search"):
        best = searched(site)
    account = account_of(site, best, problem.readings, seed, watch)
    # They do not drift here, so each has one figure.
    fit = account.sensors
    account.calibrated["backgrounds"] = dict(zip(fit.names, fit.background.tolist(), strict=True))
    axes = problem.readings.positions.shape[1]
    points = {
        name: getattr(account, name)[:, :axes] for name in ("vertices", "candidate_positions")
    }
    return replace(account, **points), {
        "transport": describe(problem.transport),
        "time": vars(problem.time),
        "leaks": describe({"region": region, "moving": moving, "seed": seed}),
    }


def site_on_mesh(
    problem: Problem, region: Any, candidates: Any, moving: bool | str, watch: Stopwatch
) -> Site:
    if problem.time.is_steady:
        raise InputError(
            "`locate` tells leaks from backgrounds and errors by how the readings change, so it "
            "needs steps in time. For a steady case, use `invert`."
        )
    mesh = problem.transport.mesh
    listed = named_candidates(candidates, dimension_of(mesh))
    with watch.phase("setup"):
        check_mesh_size(mesh.comm.allreduce(len(own_points(mesh))), problem.time.steps, mesh.comm)
        model = DiscreteTransport(problem.transport, problem.time)
        crossings = wall_crossings(problem.transport, model)
        screen = screened(problem.readings, is_smooth=True)
        kept = problem.readings.only(screen.is_kept) if screen.is_kept.any() else problem.readings
        seen, places = Observations(kept, model), MeshRegion(model, region, len(kept.names))
        places.check_candidates(listed)
        flow = Flow(problem.transport, model, seen)
    with watch.phase("footprints"):
        announce(f"Tracing {seen.means.exists.sum():,} readings back through the air", mesh.comm)
        dispersion = MeshDispersion(flow, flow.footprints(places))
        record = _record(seen, flow, screen.findings, bool(screen.is_kept.any()))
        # Readings from `simulate` have the errors of the user's steps, and fit those best.
        stated = Flow(problem.transport, model, seen, False) if flow.substeps > 1 else None
        rival = MeshDispersion(stated, stated.footprints(places)) if stated else None
    record = replace(record, notices=(*record.notices, *crossings))
    priors, timing = mesh_priors(flow, places), Spells.over(record.steps)
    return Site(record, dispersion, priors, timing, listed, moving, mesh.comm, rival=rival)


def _record(seen: Observations, flow: Flow, findings: list[Finding], is_usable: bool) -> Record:
    readings, exists, given = seen.readings, seen.means.exists.T, flow.without_source()
    excess, time = np.nan_to_num(seen.data.T - given), flow.time
    # Neighbouring steps share a reading. This share of its variance is what counts over many.
    weights = seen.means.weights.tocsr()
    shares = np.sqrt(weights @ weights.sum(axis=0)).reshape(exists.T.shape).T
    noise = shares * readings.factor * readings.absolute_noise
    if not readings.absolute_noise.any():
        # The smooth part of a signal drops out of the changes of its changes.
        changes = np.diff(np.where(exists, excess, np.nan), axis=0)
        own = sensor_noise(changes) / np.sqrt(3 if readings.relative_noise.any() else 1)
        noise = np.minimum(own, np.median(own)) * exists
    background = np.broadcast_to(readings.factor * readings.background, excess.shape)
    relative, notices = shares * readings.relative_noise, []

    estimates = readings.estimates_background
    if not estimates and (
        level := _common_level(excess, exists, np.hypot(noise, relative * excess))
    ):
        estimates = True
        notices.append(
            f"all sensors read about {level / np.median(readings.factor):.3g} above their "
            "background from the start, which no leak can cause. The backgrounds are estimated; "
            "state them with `background`."
        )
    if estimates:
        lowest = np.nan_to_num(np.ma.array(excess, mask=~exists).min(axis=0).filled(0))
        background, excess = background + lowest, (excess - lowest) * exists
    largest = max(abs(excess).max(), noise.max(), PRECISION * abs(background).max()) or 1.0
    within = (each for each in findings if each.end >= time.start and each.start <= time.end)
    return Record(
        time.times,
        excess,
        exists & is_usable,
        exists & False,
        background,
        given,
        np.maximum(noise, PRECISION * largest),
        relative,
        0 * excess,
        1.0,
        np.full(excess.shape, BACKGROUND_SPREAD * largest * estimates),
        findings=tuple(within),
        notices=tuple(notices),
        highest_offset=_highest_backgrounds(readings) - background if estimates else np.inf,
    )


def _highest_backgrounds(readings: Readings) -> np.ndarray:
    """Each sensor's lowest reading, and as much above it as its noise allows."""
    highest = np.full(len(readings.names), np.inf)
    for sensor in np.unique(readings.records.sensors).tolist():
        if len(own := readings.records.values[readings.records.sensors == sensor]) > 2:
            noise = max(sensor_noise(own[:, None])[0], readings.absolute_noise[sensor])
            highest[sensor] = own.min() + noise * (1 + np.sqrt(2 * np.log(len(own))))
    return readings.factor * highest


def _common_level(excess: np.ndarray, exists: np.ndarray, noise: np.ndarray) -> float:
    """An excess that most sensors have in their first step, and never fall far below; or 0."""
    sensors = np.flatnonzero(exists[: max(len(exists) // 10, 1)].any(axis=0))
    if len(sensors) < 3:
        return 0.0
    firsts = exists[:, sensors].argmax(axis=0), sensors
    lowest = np.where(exists, excess, np.inf).min(axis=0)[sensors]
    level, is_raised = np.median(excess[firsts]), excess[firsts] > RAISED * noise[firsts]
    return float(level) if np.mean(is_raised & (lowest > level / 2)) >= 0.75 else 0.0
