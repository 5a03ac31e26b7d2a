"""The inverse problem."""

from dataclasses import dataclass, field

from ..runtime.errors import InputError
from .meshes import boundary_markers
from .readings import Readings
from .regularisation import Regularisation
from .steady import check_can_be_steady
from .time_grid import TimeGrid
from .transport import Transport


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the source that minimises the misfit to the readings plus the penalty.

    Parameters
    ----------
    transport : Transport
        The mesh and the equation.
    time : TimeGrid or Steady
        The time in which the source is sought.
    readings : Readings
        What the sensors saw, in the transport's units of length and time.
    regularisation : Regularisation, optional
        Default: a smooth source anywhere, with automatic weights.

    Raises
    ------
    InputError
        If the parts do not fit together, as a steady problem and a sensor that moves.
    """

    transport: Transport
    time: TimeGrid
    readings: Readings
    regularisation: Regularisation = field(default_factory=Regularisation)

    def __post_init__(self) -> None:
        known = boundary_markers(self.transport.mesh) if self.regularisation.boundary else []
        for marker in self.regularisation.boundary:
            if marker not in known:
                raise InputError(f"the mesh has no boundary {marker!r}; it has {known}")
            if marker in self.transport.concentration:
                raise InputError(
                    f"boundary {marker} has a given concentration, which no flux would change"
                )
        if self.time.is_steady:
            check_can_be_steady(self.readings, self.regularisation)
