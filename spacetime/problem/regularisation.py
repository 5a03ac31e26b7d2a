"""What is assumed of the source."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from ..runtime.checks import check_choice, check_number
from ..runtime.errors import InputError

if TYPE_CHECKING:
    from ufl.core.expr import Expr

PENALTIES = ("h1-h1", "h1-l2", "compact")
RECOVERED = ("source", "initial", "both", "flux")
AUTO = "auto"


@dataclass(frozen=True)
class Regularisation:
    """What is assumed of the source f.

    The cost is half the squared misfit, plus ``beta_time/2 |df/dt|^2``, plus ``beta_space/2`` times
    ``|grad f|^2`` or ``|f|^2``. The norms are those of L2 in space and time (Deng, Cai and Zou).

    Parameters
    ----------
    beta_time, beta_space : float or "auto"
        Larger weights give a smoother source. Numbers depend on your units; "auto" chooses them
        from the readings.
    penalty : {"h1-h1", "h1-l2", "compact"}
        "h1-h1" weighs the gradient in space, and "h1-l2" the values. "compact" is like "h1-l2",
        but also charges for the amount emitted, and needs `nonnegative`.
    nonnegative : bool
        Keeps the source at or above zero.
    region : UFL condition, or two corners, optional
        The source is zero at the vertices outside it.
    sparsity : float
        For "compact": its price, as a share of the one that would leave no steady source.
    recover : {"source", "initial", "both", "flux"}
        The unknown. An initial concentration's difference from the transport's own is penalised in
        space as the source is. A flux is what enters through `boundary`, for each unit of area.
    beta_initial : float or "auto"
        The initial concentration's weight. "auto" is beta_space over the problem's own time.
    price : float or "auto"
        With `nonnegative`, the cost gains this times the amount. "auto" is 0, except with
        automatic weights and a common background, which a source upstream could stand in for.
    boundary : sequence of int
        The markers that a recovered flux crosses.
    places : mapping, optional
        Positions by name, each perhaps followed by a radius. The source is then at these alone and
        is never negative, and the readings decide how smooth each one's history is.

    Raises
    ------
    InputError
        If a value is out of range, or two arguments exclude each other.
    """

    beta_time: float | str = AUTO
    beta_space: float | str = AUTO
    penalty: str = "h1-h1"
    _: KW_ONLY
    nonnegative: bool = False
    region: "Expr | Sequence[Sequence[float]] | None" = None
    sparsity: float = 0.05
    recover: str = "source"
    beta_initial: float | str = AUTO
    price: float | str = AUTO
    boundary: Sequence[int] = ()
    places: Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        check_choice("the penalty", self.penalty, PENALTIES)
        for name, weight in (("beta_time", self.beta_time), ("beta_space", self.beta_space)):
            if isinstance(weight, str):
                check_choice(f"{name}, if not a number,", weight, [AUTO])
                continue
            check_number(name, weight, least=0)
            if weight == 0 and (name == "beta_space" or self.penalty == "h1-h1"):
                raise InputError(
                    f"{name} must be above 0: without it, many sources fit the readings equally "
                    f'well. "{AUTO}" chooses a weight.'
                )
        if not isinstance(self.nonnegative, bool):
            raise InputError(f"nonnegative must be true or false, not {self.nonnegative!r}")
        if self.penalty == "compact" and not self.nonnegative:
            raise InputError("the compact penalty needs nonnegative to be true")
        check_number("sparsity", self.sparsity, least=0)
        if self.sparsity >= 1:
            raise InputError(f"sparsity must be below 1, not {self.sparsity:g}")
        self._check_recovered()
        self._check_places()
        if isinstance(self.price, str):
            check_choice("price, if not a number,", self.price, [AUTO])
        else:
            check_number("price", self.price, least=0)
            if self.price and (self.penalty == "compact" or not self.nonnegative):
                raise InputError("a price needs nonnegative, and another penalty than compact")

    def _check_recovered(self) -> None:
        check_choice("recover", self.recover, RECOVERED)
        if isinstance(self.beta_initial, str):
            check_choice("beta_initial, if not a number,", self.beta_initial, [AUTO])
        else:
            check_number("beta_initial", self.beta_initial, above=0)
            if not self.recovers_initial:
                raise InputError('beta_initial needs recover to be "initial" or "both"')
        if self.recover == "initial" and (self.nonnegative or self.region is not None):
            raise InputError('nonnegative and region hold the source, and "initial" recovers none')
        if self.recover == "both" and self.penalty == "compact":
            raise InputError("the compact penalty cannot recover an initial concentration")
        if isinstance(self.boundary, str) or not isinstance(self.boundary, Sequence):
            object.__setattr__(self, "boundary", [self.boundary])
        if (self.recover == "flux") != bool(self.boundary):
            raise InputError('recover = "flux" needs a boundary, and a boundary needs it')
        if self.boundary and self.penalty == "compact":
            raise InputError("the compact penalty cannot recover a flux")

    def _check_places(self) -> None:
        if self.places is None:
            return
        if not isinstance(self.places, Mapping) or not self.places:
            raise InputError("places must map at least one name to a position")
        stated = {
            "a region": self.region is not None,
            f'recover = "{self.recover}"': self.recover != "source",
            "a price": self.price not in (AUTO, 0),
            f'the penalty "{self.penalty}"': self.penalty == "compact",
        }
        for what in (what for what, is_stated in stated.items() if is_stated):
            raise InputError(f"with places the source is at those alone, so {what} is out of place")

    @property
    def recovers_initial(self) -> bool:
        return self.recover in ("initial", "both")

    @property
    def is_automatic(self) -> bool:
        if self.recover == "initial":
            return self.beta_initial == self.beta_space == AUTO
        return AUTO in (self.beta_time, self.beta_space)
