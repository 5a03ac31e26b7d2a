"""What all proposals share: taking a set of sources apart, and moving or timing one of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .explanation import Explanation
from .scan import strongest
from .site import Site
from .sources import Source

Sources = tuple[Source, ...]

PATH_TERMS = (1, 4, 8)  # that a path may have
PLACES = 3  # tried for each new source


class Editing:
    def __init__(self, site: Site, now: Explanation) -> None:
        self._site, self._now, moving = site, now, site.moving
        self._terms = PATH_TERMS if moving == "auto" else PATH_TERMS[1:] if moving else (1,)
        self._resolution = site.dispersion.region.resolution

    def _moved(self, source: Source, place: np.ndarray) -> Source:
        """At another place, with rates that give about the same readings."""
        site, moved = self._site, Source(place[None])
        for release in source.releases:
            own = source.with_releases(release)
            numbers = strongest(site, own, site.spans_of([own]))[:2]
            old, new = (
                sum(abs(site.respond(each, k, self._now).values).sum() for k in numbers) + 1e-300
                for each in (own, Source(place[None], (release,)))
            )
            scaled = release.scaled(float(np.clip(old / new, 0.03, 30)))
            moved = moved.with_releases(*moved.releases, scaled)
        return self._as_asked(moved)

    def _as_asked(self, source: Source) -> Source:
        return source if source.moves else source.with_path_terms(self._terms[0])

    def _nearest(self, number: int, count: int) -> list[int]:
        places = np.array([each.place() for each in self._now.sources])
        order = np.linalg.norm(places - places[number], axis=1).argsort().tolist()
        return [k for k in order if k != number][:count]

    def _with(self, number: int, source: Source) -> Sources:
        sources = self._now.sources
        return *sources[:number], *([source] if source.releases else []), *sources[number + 1 :]

    def _without(self, *numbers: int) -> Explanation:
        sources = (each for k, each in enumerate(self._now.sources) if k not in numbers)
        return replace(self._now, sources=tuple(sources))


def between(source: Source, start: float, end: float) -> Source:
    return source.with_releases(*(each.between(start, end) for each in source.releases))


def outside(source: Source, start: float, end: float) -> Source:
    parts = between(source, 0, start), between(source, end, np.inf)
    return source.with_releases(*(release for each in parts for release in each.releases))


def next_to(count: int, counts: Sequence[int]) -> list[int]:
    return [each for k, each in enumerate(counts) if abs(k - counts.index(count)) == 1]


def distinct(sources: Sequence[Source]) -> list[Source]:
    def key(source: Source) -> tuple[bytes, ...]:
        return source.path.tobytes(), *(each.edges.tobytes() for each in source.releases)

    return list({key(each): each for each in sources}.values())
