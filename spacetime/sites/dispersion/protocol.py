"""What the inference needs of a model of dispersion. Times count in steps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

# The errors of the transport, as places in the vector `air`: the wind's turn, anticlockwise in
# radians; the logarithms of factors on its speed, on the mixing and on the plume's depth; and the
# steps by which the readings lag.
TURN, SPEED, MIXING, DEPTH, LAG = range(5)
AIR_PARAMETERS = 5


class Tiles(NamedTuple):
    """An area, as Gaussians around its centre."""

    offsets: np.ndarray
    shares: np.ndarray
    size: float  # the deviation of each


class Emission(NamedTuple):
    """One source within a span."""

    points: np.ndarray  # (1, 3) if it stands still, or a row for each step
    size: float  # the deviation of a Gaussian, or 0 for a point
    rates: np.ndarray  # for each step
    tiles: Tiles | None = None  # in place of the size


class Response(NamedTuple):
    """An emission's readings and their derivatives, as (rows, steps, sensors)."""

    rows: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.rows[Row.VALUES]

    @property
    def plume_edge(self) -> np.ndarray:
        return self.rows[Row.PLUME_EDGE]


class Row:
    """Of a response. The last rows are derivatives too, one for each change of the rates."""

    VALUES = 0
    PLUME_EDGE = 1  # what a sensor might read if the plume strayed; never below the values
    BY_SIZE = 2  # the derivative by its logarithm
    BY_AIR = 3  # one for each part
    BY_PATH = BY_AIR + AIR_PARAMETERS  # for each term of the path, three: by x, y and z


class Region(Protocol):
    """Where a source may be."""

    lower: np.ndarray  # the corners of the part that is on the site
    upper: np.ndarray
    places: np.ndarray  # that a scan tries
    is_fenced: bool  # whether its bounds on the plan are the user's
    resolution: float  # the distance within which two places are hard to tell apart
    apart: float  # the least distance between two places of a scan that are both tried
    walls_met: int  # that one step of a fit may turn along
    beyond: str  # what a source that is not on the site is, in words

    def violations(self, points: np.ndarray) -> np.ndarray:
        """(points, 4): how far each is from where a source may be, and the gradient of that."""

    def is_on_site(self, points: np.ndarray) -> np.ndarray: ...

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vertices and tetrahedra for the maps, and which of the vertices are on the site."""


class Dispersion(Protocol):
    """Readings in a span depend only on what is emitted in that span.

    Within a span, `air` is (2, air): it goes evenly from its first row to its second.
    """

    @property
    def region(self) -> Region: ...

    spans: list[slice]
    sensors: np.ndarray  # their positions
    half_lengths: np.ndarray  # by which each reaches beyond that, if it is a beam

    def respond(
        self,
        span: slice,
        air: np.ndarray,
        emission: Emission,
        rate_terms: np.ndarray,
        path_terms: np.ndarray,
    ) -> Response:
        """The terms are (terms, steps): changes of the rates, and weights of shifts."""

    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray:
        """(steps, sensors, places) in single precision, for these rates at each place."""

    def scan(self, span: slice, air: np.ndarray, rates: np.ndarray) -> Iterator[np.ndarray]:
        """`couple` for points at the region's `places`, some of them at a time."""

    def lasting_errors(
        self, span: slice, points: np.ndarray, size: float, response: Response
    ) -> np.ndarray:
        """(patterns, steps, sensors): the shapes of a source's independent lasting errors."""

    def rise(self, rates: np.ndarray) -> np.ndarray:
        """The height that gas at these rates gains before turbulence mixes it."""

    def about(self, air: np.ndarray, emissions: Sequence[Emission]) -> "Dispersion":
        """One that is accurate near this air and these emissions of all steps. Collective."""

    def doubts(self, air: np.ndarray, emissions: Sequence[Emission]) -> list[str]:
        """Why it may be too coarse, or wrong, for these emissions of all steps."""

    def calibration(
        self,
        air: np.ndarray,
        deviations: np.ndarray,
        events: Sequence[tuple[float, float, np.ndarray]],
    ) -> dict[str, object]:
        """The site's air in the user's terms. Each event has its start, its end and its air."""
