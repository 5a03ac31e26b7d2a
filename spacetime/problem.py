"""The inverse problem."""

from dataclasses import dataclass

from .errors import check_choice, check_number
from .forms.equations import PENALTIES
from .readings import Readings
from .time_grid import TimeGrid
from .transport import Transport


@dataclass(frozen=True)
class Regularisation:
    """beta_time/2 |df/dt|^2 plus beta_space/2 times |grad f|^2 ("h1-h1") or |f|^2 ("h1-l2")."""

    beta_time: float
    beta_space: float
    penalty: str = "h1-h1"

    def __post_init__(self) -> None:
        check_choice("the penalty", self.penalty, PENALTIES)
        # With a zero weight, some sources are seen by neither the sensors nor the penalty.
        check_number("beta_space", self.beta_space, above=0)
        if self.penalty == "h1-l2":
            check_number("beta_time", self.beta_time, least=0)
        else:
            check_number("beta_time", self.beta_time, above=0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the source that minimises the misfit to the readings plus the penalty."""

    transport: Transport
    time: TimeGrid
    readings: Readings
    regularisation: Regularisation
