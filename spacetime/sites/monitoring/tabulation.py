"""From an account to the result that users hold. Sources and leaks are numbered by amount."""

from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.lib.recfunctions import repack_fields

from ...problem.dates import Calendar, moment_text
from ...results.account import DOUBTS, DRAWS, Account, Event, Place
from ...results.leaks import (
    AMOUNTS,
    FINDING_ROW,
    FORMAT,
    INTERVAL,
    LEAK_ROW,
    SOURCE_ROW,
    Band,
    estimates,
)
from ...results.saved import Leaks
from ...results.tracks import track_row
from ...results.uptime import blind_since, working_share
from ...results.watching import Watch, mapped_limits
from ...runtime.errors import notice
from .inventory import Inventory
from .permits import Allowance
from .site_rate import site_rate
from .warnings import NEARLY_ALL, warnings_of


def tabulated(account: Account, settings: dict[str, Any], comm: MPI.Comm) -> Leaks:
    """Its events must have their ids. It tells of its warnings."""
    places, calendar = account.best_places(), Calendar.of(settings)
    drawn, totals = {k: np.zeros(DRAWS) for k in places}, dict.fromkeys(places, 0.0)
    amounts = estimates([each.amounts for each in account.events])
    for event, own in zip(account.events, amounts, strict=True):
        drawn[event.source] += event.amounts
        totals[event.source] += own[0]
    order = sorted(places, key=lambda k: (not places[k].is_on_site, -totals[k]))
    numbers = {source: number for number, source in enumerate(order, start=1)}
    ranked = np.argsort(-amounts[:, 0], kind="stable").tolist()
    ranked = [k for k in ranked if places[account.events[k].source].is_on_site]
    events, amounts = [account.events[k] for k in ranked], amounts[ranked]
    owners = [each.at(places[each.source]) for each in events]
    kinds = [Allowance.of(account, e, places[e.source], settings).kind(e) for e in events]
    rates, names = estimates([e.mean_rates for e in events]), [*account.candidate_names, ""]

    equipment = {k: names[place.probabilities.argmax()] for k, place in places.items()}
    bounds = {source: _bounds(place) for source, place in places.items()}
    rows = [
        (
            *(
                n + 1,
                e.start,
                e.end,
                *owners[n].point,
                rates[n, 0],
                *(_bounds(owners[n]) if len(e.places) else bounds[e.source]),
                *rates[n, 1:],
            ),
            *(numbers[e.source], names[owners[n].probabilities.argmax()], *amounts[n]),
            *(e.id, np.isinf(e.shown_over), kinds[n]),
        )
        for n, e in enumerate(events)
    ]
    sources = [
        (
            numbers[k],
            equipment[k],
            *places[k].point,
            *bounds[k],
            totals[k],
            *own[1:],
            not places[k].is_on_site,
        )
        for k, own in zip(order, estimates([drawn[k] for k in order]), strict=True)
    ]
    axes = account.vertices.shape[1]
    draws = np.empty((len(events), DRAWS, axes + 1))
    for own, event, place in zip(draws, events, owners, strict=True):
        own[:, :axes], own[:, axes] = place.draws[:, :axes], event.mean_rates

    watch = Watch.of(account, settings.get("watched_rate"))
    counted = Inventory(account, numbers, watch)
    inventory = counted.table(calendar, settings.get("areas", {}))
    working, fit = working_share(account), account.sensors
    is_doubtful = account.notices or places or any(f.kind in DOUBTS for f in account.findings)
    is_doubtful = is_doubtful or any(each.is_shown for each in account.faint)
    is_working = working >= NEARLY_ALL and blind_since(account) is None
    is_clear = is_working and watch.is_complete and not is_doubtful
    moment = partial(moment_text, calendar, step=account.step)
    figures: dict[str, Any] = {
        "format": FORMAT,
        "status": "leaks" if events else "clear" if is_clear else "inconclusive",
        "leaks": len(events),
        **{name: float(inventory[name][0]) for name in AMOUNTS},
        **({"watched_share": inventory["watched"][0]} if account.coverage else {}),
        **({"watched_rate": watch.rate} if np.isfinite(watch.rate) else {}),
        "moving": [n for n, each in enumerate(owners, start=1) if each.moves],
        "sizes": [each.size for each in owners],
        "ranks": comm.size,
        "readings": _count_of_readings(account),
        "working_share": working,
        "misfit": float(
            np.sqrt(np.nansum(fit.misfits**2 * fit.counts) / (fit.counts.sum() or np.nan))
        ),
        "calibrated": account.calibrated,
        "warnings": warnings_of(account, numbers, working, watch, moment),
    }
    for warning in figures["warnings"] if comm.rank == 0 else []:
        notice(warning)
    figures["warnings"] += settings.get("assumed", [])  # told when the case was read
    findings = sorted(account.findings, key=lambda each: (each.start, each.instrument))
    shares = [each.probabilities for each in owners]
    return Leaks(
        table=_along(axes, np.array(rows, LEAK_ROW)),
        sources=_along(axes, np.array(sources, SOURCE_ROW)),
        instruments=np.array([each[:4] for each in findings], FINDING_ROW),
        inventory=inventory,
        site_rate=site_rate(counted, calendar, account.times[[0, -1]])
        if account.coverage
        else None,
        tracks=_along(axes, _tracks(events, owners)),
        times=account.times,
        bands=[Band(each.first_step, each.rates.T) for each in events],
        draws=draws,
        vertices=account.vertices,
        cells=account.cells,
        detection_limit=mapped_limits(account.maps),
        sensors=fit,
        candidate_names=account.candidate_names,
        candidate_positions=account.candidate_positions,
        probabilities=np.reshape(shares, (-1, len(account.candidate_names) + 1)),
        figures=figures,
        comm=comm,
        account=account,
        settings=settings,
    )


def _along(axes: int, table: np.ndarray) -> np.ndarray:
    """Without the columns of the axes that the mesh lacks."""
    lacking = [f"{axis}{end}" for axis in "xyz"[axes:] for end in ("", "_low", "_high")]
    return repack_fields(table[[name for name in table.dtype.names or () if name not in lacking]])


def _bounds(place: Place) -> np.ndarray:
    low, high = np.quantile(place.draws, INTERVAL, axis=0)
    return np.column_stack([np.minimum(low, place.point), np.maximum(high, place.point)]).ravel()


def _count_of_readings(account: Account) -> int:
    """Of those that have a wind to go with them."""
    fit, coverage = account.sensors, account.coverage
    windless = fit.measured[:, np.isnan(coverage.wind) if coverage else []]
    return int(fit.counts.sum() - np.count_nonzero(~np.isnan(windless)))


def _tracks(events: list[Event], owners: list[Place]) -> np.ndarray:
    parts = [e.track + np.array([0, *p.point, 0]) for e, p in zip(events, owners, strict=True)]
    whole = np.vstack([np.zeros((0, 5)), *parts]).T
    numbers = np.repeat(np.arange(len(parts)) + 1, [len(each) for each in parts] or 0)
    order, tracks = whole[0].argsort(kind="stable"), np.empty(len(numbers), track_row(3))
    for name, column in zip(tracks.dtype.names or (), (whole[0], numbers, *whole[1:]), strict=True):
        tracks[name] = column[order]
    return tracks
