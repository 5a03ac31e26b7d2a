"""An account's doubts, in words."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

import numpy as np

from ...problem.simplices import in_three_axes
from ...results.account import DOUBTS, SOURCE, Account, Finding, Place
from ...results.uptime import blind_since
from ...results.watching import Watch
from ...runtime.checks import some_of

NEARLY_ALL = 0.95  # of the readings, which an all-clear needs
MOST_SENTENCES = 6  # of each kind; instruments.csv has all
Moment = Callable[[float], str]


def warnings_of(
    account: Account, numbers: Mapping[int, int], working: float, watch: Watch, moment: Moment
) -> list[str]:
    """`numbers` are those of the sources."""
    warnings, findings = [*account.notices, *_about_the_watch(account, watch)], account.findings
    for are_unexplained in (True, False):
        sentences = _in_words(
            [each for each in findings if (each.kind in DOUBTS) == are_unexplained], moment
        )
        warnings += sentences[:MOST_SENTENCES]
        if more := len(sentences[MOST_SENTENCES:]):
            warnings[-1] += f"; instruments.csv has {more} more such"
    if shown := [each for each in account.faint if each.is_shown]:
        warnings.append(
            "sources that are too small to find one by one emit about "
            f"{np.median(shown[-1].rates.sum(axis=1)):.2g} g/s together, which is in the total"
        )
    if (since := blind_since(account)) is not None:
        warnings.append(f"from {moment(since)} on, the wind or most sensors are lacking")
    if working < NEARLY_ALL:
        warnings.append(f"the instruments worked for only {working:.0%} of the record")

    # Each update words a remark on the whole site with its own figures. The latest stands.
    remarks = [text for p in sorted(account.places, key=lambda p: p.since) for text in p.remarks]
    remarks += account.remarks
    warnings += {re.sub(r"\d", "", text): text for text in remarks if SOURCE not in text}.values()
    places = account.best_places()
    for source, number in numbers.items():
        own = _about_a_source(account, places[source], moment)
        warnings += [text.replace(SOURCE, f"source {number}") for text in own]
    return warnings


def _about_the_watch(account: Account, watch: Watch) -> list[str]:
    if watch.is_complete:
        return []
    unit = " g/s" if account.coverage else ""
    leak = "a further leak" if account.events else "a leak"
    leak += f" of {watch.rate:.3g}{unit}" if np.isfinite(watch.rate) else " of any size"
    if account.candidate_names:
        names = np.array(account.candidate_names)[watch.misses(watch.equipment)]
        what = f"{some_of(names, 8)} {'was' if len(names) == 1 else 'were'} not watched"
    else:
        what = f"{watch.misses(watch.ground).mean():.0%} of the ground was not watched"
    return [f"{what}: {leak} could have gone unseen there, so the total has no upper bound"]


def _about_a_source(account: Account, place: Place, moment: Moment) -> list[str]:
    events = [each for each in account.events if each.source == place.source]

    def between(periods: Sequence[Sequence[float]]) -> str:
        return some_of(" to ".join(map(moment, ends)) for ends in periods)

    sentences = [text for text in place.remarks if SOURCE in text]
    if not place.is_on_site:
        east, north, _ = place.point - in_three_axes(account.sensors.positions.mean(axis=0))
        sentences.append(
            f"an excess comes from beyond the site, at a bearing of "
            f"{np.degrees(np.arctan2(east, north)) % 360:.0f} degrees, and is not listed as a leak "
            f"({SOURCE}): {between([(each.start, each.end) for each in events])}"
        )
    elif blind := [ends for each in events for ends in each.blind.tolist()]:
        sentences.append(
            f"no working sensor was downwind of {SOURCE} from {between(blind)}; it is taken to "
            "have been on"
        )
    return sentences


def _in_words(findings: Sequence[Finding], moment: Moment) -> list[str]:
    """Instruments with the same finding at the same times share a sentence."""
    sentences = []
    for (text, start, end), alike in groupby(
        sorted(findings, key=lambda each: (each.start, each.end, each.text)),
        lambda each: (each.text, each.start, each.end),
    ):
        names = [each.instrument for each in alike]
        who = names[0] if len(names) == 1 else f"each of {some_of(names, 8)}"
        when = f"at {moment(start)}" if start == end else f"from {moment(start)} to {moment(end)}"
        sentences.append(f"{who} {text}, {when}")
    return sentences
