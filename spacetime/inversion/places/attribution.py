"""Which places the readings need, and which could stand in for them.

A place is needed if, without it, the likelihood falls by more than its history could gain from
noise alone.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from .fit import Trial

# The chance that noise alone makes a silent place seem needed.
FALSE_ALARM = 1e-3
PLAIN = 10  # times what noise could gain: more than wider errors could
LESSER = 0.3  # of the most that any place adds to the data

Tried = Callable[[np.ndarray], Trial]


def fewest_places(tried: Tried, kept: Trial) -> np.ndarray:
    """Drops places, the least missed first, while the rest explain the readings."""
    first, used = kept.found, np.flatnonzero(kept.found.is_used)
    losses = [first.at(_without(kept, place)).misfit for place in used.tolist()]
    for place in used[np.argsort(losses, kind="stable")]:
        fewer = tried(_without(kept, place))
        kept = kept if _is_missed(kept, fewer, place) else fewer
    return kept.found.is_used


def fewest_without(whole: Trial, tried: Tried, place: int) -> np.ndarray | None:
    """The fewest other places that explain the readings as all do; None if this one is missed."""
    fewer = tried(_without(whole, place))
    return None if _is_missed(whole, fewer, place) else fewest_places(tried, fewer)


def _without(trial: Trial, place: int) -> np.ndarray:
    return trial.found.is_used & (np.arange(len(trial.signals)) != place)


def _is_missed(kept: Trial, fewer: Trial, place: int) -> bool:
    """A lesser place can also raise the likelihood by widening the errors where the model of a
    greater one is wrong. So in doubt it must also lower the misfit under the errors without it."""
    noise_could = chdtri(max(kept.found.freedoms[place], 1), FALSE_ALARM)
    if fewer.deviance - kept.deviance <= noise_could:
        return False
    is_plain = fewer.deviance - kept.deviance > PLAIN * noise_could
    if is_plain or kept.signals[place] > LESSER * kept.signals.max():
        return True
    gain = fewer.found.misfit - fewer.found.at(kept.found.is_used).misfit
    # Errors that were fitted leave a misfit of about the number of data, which may be few.
    return gain > min(noise_could, fewer.found.misfit / 2)
