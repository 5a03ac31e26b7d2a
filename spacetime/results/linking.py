"""Following sources from level to level, through the hills that they share."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .gaussians import Gaussian, fitted_gaussians, oval_misfit, whole_gaussian
from .peaks import Hill

# A track may vanish for this many levels.
LONGEST_GAP = 3
# A source is told from another in its hill only if it has this share of that one's height.
FAINTEST_COMPANION = 0.25
# A noisy field has thousands of hills. Only the largest few at a level are searched for more.
MOST_IN_A_HILL, MOST_SHARED_HILLS = 8, 12
# Gaussians that are this many widths apart stand for sources of their own, if they fit that much
# better than fewer do.
APART, BETTER = 2.0, 0.5
# A track is a stray if it has less than both these shares: of the levels, and of all emissions.
BRIEF, SLIGHT = 0.25, 0.05


class Sighting(NamedTuple):
    hill: int
    gaussian: Gaussian
    is_clear: bool  # alone in its hill, or well apart from the others there


Track = dict[int, Sighting]  # by level


def link(hills: Sequence[list[Hill]]) -> list[Track]:
    """From each level's hills. The track that emits most comes first."""
    tracks: list[Track] = []
    # Sources are first met where they are furthest apart, and followed from there both ways.
    first = int(np.argmax([_distinctness(of_level) for of_level in hills]))
    levels = list(range(len(hills)))
    for order, step in ((levels[first:], 1), (levels[::-1], -1), (levels, 1)):
        for level in order:
            _advance(tracks, hills[level], level, step)
    tracks = _without_strays(tracks, len(hills))
    _trim(tracks)
    for level, of_level in enumerate(hills):
        _settle([track for track in tracks if level in track], of_level, level)
    return sorted(tracks, key=lambda track: -_amount(track))


def _distinctness(hills: list[Hill]) -> float:
    rates = np.array([hill.rate for hill in hills])
    return (
        float(np.sum(rates / rates.max()) ** 2 / np.sum((rates / rates.max()) ** 2)) if hills else 0
    )


def _advance(tracks: list[Track], hills: list[Hill], level: int, step: int) -> None:
    """Carries on the tracks that the level lacks, and starts one for each source that is left."""
    members: list[list[tuple[Track, Gaussian]]] = [[] for _ in hills]
    arriving = []
    for track in tracks:
        if level in track:
            members[track[level].hill].append((track, track[level].gaussian))
        elif hills and (expected := _expected(track, level, step)) is not None:
            arriving.append((track, expected))
    taken = [len(each) for each in members]
    largest = np.argsort([-hill.rate for hill in hills])[:MOST_SHARED_HILLS].tolist()
    for each, number in zip(arriving, _hills_for(arriving, hills, taken, largest), strict=True):
        if number is not None and len(members[number]) < MOST_IN_A_HILL:
            members[number].append(each)
    for number, hill in enumerate(hills):
        if len(members[number]) > taken[number] or not taken[number]:
            hill = hill if number in largest else replace(hill, summits=hill.summits[:1])
            for track, sighting in _shared(hill, number, members[number], taken[number]):
                if not track:
                    tracks.append(track)
                track[level] = sighting


def _expected(track: Track, level: int, step: int) -> Gaussian | None:
    """The last Gaussian, moved on at its speed over the last few levels."""
    seen = [
        n for n in range(level - step, level - step * (2 * LONGEST_GAP + 2), -step) if n in track
    ]
    if not seen or abs(level - seen[0]) > LONGEST_GAP + 1:
        return None
    last, before = seen[0], seen[min(2, len(seen) - 1)]
    gaussian = track[last].gaussian
    speed = (gaussian.position - track[before].gaussian.position) / (abs(last - before) or 1)
    return replace(gaussian, position=gaussian.position + speed)


def _hills_for(
    arriving: list[tuple[Track, Gaussian]], hills: list[Hill], taken: list[int], largest: list[int]
) -> list[int | None]:
    """Empty hills get a track each, and the other tracks join a hill that they stand on."""
    if not arriving:
        return []
    gaussians = [gaussian for _, gaussian in arriving]
    positions, widths = (
        np.array([b.position for b in gaussians]),
        np.array([b.width for b in gaussians]),
    )
    distances = cdist(positions, [hill.position for hill in hills])
    distances /= np.add.outer(np.sqrt(positions.shape[1]) * widths, [hill.reach for hill in hills])
    # Of two near hills, a track goes on with the one that emits most alike.
    ratios = np.divide.outer(
        [gaussian.rate for gaussian in gaussians], [hill.rate for hill in hills]
    )
    costs = distances + 0.2 * np.minimum(abs(np.log(ratios)), 3)
    is_open = (distances < 1) & (np.array(taken) == 0)
    pairs = zip(*linear_sum_assignment(np.where(is_open, costs, 1e3)), strict=True)
    own = {int(track): int(hill) for track, hill in pairs if is_open[track, hill]}

    def under(number: int) -> int | None:
        """Of a faint track's hills, none: it would only cut a piece out of another source."""
        heights = []
        for hill in (hills[k] for k in largest):
            offsets = np.linalg.norm(hill.points - positions[number], axis=1)
            is_on = offsets.min() < widths[number]
            is_on &= gaussians[number].height > FAINTEST_COMPANION**2 * hill.values.max()
            heights.append(is_on * hill.values[offsets.argmin()])
        return largest[np.argmax(heights)] if max(heights) > gaussians[number].height / 2 else None

    return [own[number] if number in own else under(number) for number in range(len(gaussians))]


def _shared(
    hill: Hill, number: int, members: list[tuple[Track, Gaussian]], certain: int
) -> list[tuple[Track, Sighting]]:
    """The first `certain` members stay. A second summit may show a source that has no track yet."""
    members = members or [({}, whole_gaussian(hill))]
    if len(members) == 1 and len(hill.summits) == 1:
        return [(members[0][0], Sighting(number, whole_gaussian(hill), True))]
    gaussians, misfit = fitted_gaussians(hill, [gaussian for _, gaussian in members])
    heights = np.array([gaussian.height for gaussian in gaussians])
    if (heights[certain:] < FAINTEST_COMPANION * heights.max()).any():
        faintest = certain + int(heights[certain:].argmin())
        return _shared(hill, number, members[:faintest] + members[faintest + 1 :], certain)
    if len(members) < len(hill.summits) <= MOST_IN_A_HILL:
        one = whole_gaussian(hill)
        seeds = [replace(one, position=each, width=one.width / 1.2) for each in hill.summits]
        more, less = fitted_gaussians(hill, fitted_gaussians(hill, seeds[: len(members) + 1])[0])
        # Where sensors are few along an axis, one source is drawn out along it.
        if less < min(BETTER * misfit, oval_misfit(hill)) and _are_clear(more).all():
            distances = cdist(
                [gaussian.position for _, gaussian in members], [b.position for b in more]
            )
            owners = dict(zip(linear_sum_assignment(distances)[1].tolist(), members, strict=True))
            members, gaussians = (
                [owners.get(k, ({}, gaussian)) for k, gaussian in enumerate(more)],
                more,
            )
    gaussians = gaussians if len(gaussians) > 1 else [whole_gaussian(hill)]
    sightings = map(Sighting, [number] * len(gaussians), gaussians, _are_clear(gaussians))
    return [(track, sighting) for (track, _), sighting in zip(members, sightings, strict=True)]


def _are_clear(gaussians: list[Gaussian]) -> np.ndarray:
    positions, widths = (
        [gaussian.position for gaussian in gaussians],
        [gaussian.width for gaussian in gaussians],
    )
    distances = cdist(positions, positions) / np.add.outer(widths, widths) * 2
    np.fill_diagonal(distances, np.inf)
    heights = np.array([gaussian.height for gaussian in gaussians])
    return (distances.min(axis=1) > APART) & (heights > FAINTEST_COMPANION * heights.max())


def _trim(tracks: list[Track]) -> None:
    """Long before a source is first seen clearly, or long after it last is, it may not be there.

    Its hill then goes to the others in it.
    """
    sharing = Counter((level, seen.hill) for track in tracks for level, seen in track.items())
    for track in sorted(tracks, key=_amount):
        clear = [level for level, sighting in track.items() if sighting.is_clear]
        for level, sighting in list(track.items()):
            is_near = clear and min(clear) - len(clear) <= level <= max(clear) + len(clear)
            if sharing[level, sighting.hill] > 1 and not is_near:
                sharing[level, sighting.hill] -= 1
                del track[level]
    tracks[:] = filter(None, tracks)


def _without_strays(tracks: list[Track], levels: int) -> list[Track]:
    total = sum(map(_amount, tracks))

    def is_stray(track: Track) -> bool:
        clear = sum(sighting.is_clear for sighting in track.values())
        seen = sum(each.gaussian.rate for each in track.values() if each.is_clear)
        return clear < BRIEF * levels and seen < SLIGHT * total

    kept = [track for track in tracks if not is_stray(track)]
    return kept or tracks


def _settle(tracks: list[Track], hills: list[Hill], level: int) -> None:
    """Shares each hill among the tracks that are left in it."""
    by_hill = defaultdict(list)
    for track in tracks:
        by_hill[track[level].hill].append(track)
    for number, inside in by_hill.items():
        hill, gaussians = hills[number], [track[level].gaussian for track in inside]
        if not np.isclose(sum(gaussian.rate for gaussian in gaussians) / hill.rate, 1):
            gaussians = (
                fitted_gaussians(hill, gaussians)[0]
                if len(gaussians) > 1
                else [whole_gaussian(hill)]
            )
            for track, gaussian in zip(inside, gaussians, strict=True):
                track[level] = track[level]._replace(gaussian=gaussian)


def _amount(track: Track) -> float:
    return sum(sighting.gaussian.rate for sighting in track.values())
