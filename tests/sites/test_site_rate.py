import numpy as np
import puffs
import pytest

import spacetime
from spacetime.results.account import DRAWS
from spacetime.sites.monitoring.inventory import Amounts
from spacetime.sites.monitoring.site_rate import site_rate

HALF_DAY = 43200.0


class KnownRates:
    def __init__(self, rates, watched):
        self._rates, self._watched = np.array(rates, float), np.array(watched, float)

    def amounts(self, edges):
        best = self._rates * np.diff(edges)
        drawn = np.outer(best, np.ones(DRAWS))
        return Amounts(best, drawn, 0 * drawn, self._watched, True)


def table_of(rates, watched):
    return site_rate(KnownRates(rates, watched), None, np.array([0, len(rates) * HALF_DAY]))


def test_running_means_are_those_of_a_convolution():
    rates = np.random.default_rng(0).exponential(size=200)
    table = table_of(rates, np.ones(200))
    for name, count in (("rate", 1), ("mean_7d", 14), ("mean_90d", 180)):
        sums, counts = (np.convolve(each, np.ones(count))[:200] for each in (rates, np.ones(200)))
        for end in ("", "_low", "_high"):
            np.testing.assert_allclose(table[name + end], sums / counts)


def test_blocks_that_were_not_watched_may_be_like_the_others():
    is_watched = np.arange(24) < 14
    table = table_of(2.0 * is_watched, is_watched)
    assert np.isinf(table["rate_high"]).tolist() == (~is_watched).tolist()
    row = table[17]
    assert (row["mean_7d_low"], row["mean_7d_high"]) == pytest.approx((2 * 10 / 14, 2))
    assert np.isinf(table["mean_7d_high"][-1])


def test_the_blocks_add_up_to_the_total(tmp_path):
    wind, ppm = puffs.site([(-18, 9, 1.5, 0.8, 200, 500)], 20 * 60)
    puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    spacetime.locate_site(tmp_path / "case.toml").save(tmp_path / "out", plots=False)
    leaks = spacetime.load(tmp_path / "out")
    table = leaks.site_rate
    assert table["rate"] @ (table["end"] - table["start"]) == pytest.approx(leaks.report["amount"])
    titles, _, second, *_ = (tmp_path / "out/site-rate.csv").read_text().splitlines()
    assert titles.startswith("start,end,rate,rate_low,rate_high,watched,")
    assert second.startswith("2025-06-14T12:00:00+00:00,2025-06-15T00:00:00+00:00,")
