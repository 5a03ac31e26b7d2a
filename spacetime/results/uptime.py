"""When the instruments of a result worked."""

import numpy as np

from .account import OUTAGE, WORK, Account

SHORTEST_FAILURE = 1800.0  # seconds, of one that is told of


def outages(account: Account) -> dict[str, np.ndarray]:
    """By instrument, whether it told nothing in each step. Anemometers come last."""
    fit, middles = account.sensors, (account.times[1:] + account.times[:-1]) / 2
    names = [*fit.names, *account.coverage.anemometers] if account.coverage else fit.names
    is_out = {name: np.zeros(len(middles), bool) for name in names}
    for each in account.findings:
        if each.kind in (OUTAGE, WORK) and each.instrument in is_out:
            steps = slice(middles.searchsorted(each.start), middles.searchsorted(each.end, "right"))
            is_out[each.instrument][steps] = True
    for name, measured in zip(fit.names, fit.measured, strict=True):
        is_out[name][is_out[name]] = np.isnan(measured[is_out[name]])
    return is_out


def blind_since(account: Account) -> float | None:
    """When the last step ended in which most sensors were read and the wind was known. None if
    that was lately."""
    if account.coverage is None:
        return None
    by_instrument = outages(account)
    is_out = np.array([by_instrument[name] for name in account.sensors.names])
    is_blind = (is_out.mean(axis=0) > 0.5) | np.isnan(account.coverage.wind)
    since = account.times[np.flatnonzero(~is_blind).max(initial=-1) + 1]
    return float(since) if account.times[-1] - since >= SHORTEST_FAILURE else None


def working_share(account: Account) -> float:
    """Of the sensors' time, with a wind to go with it."""
    by_instrument, fit = outages(account), account.sensors
    is_out = np.array([by_instrument[name] for name in fit.names])
    if account.coverage:
        is_windless = np.isnan(account.coverage.wind)
        is_out[:, is_windless] |= ~np.isnan(fit.measured[:, is_windless])
    return float(1 - is_out.mean())
