"""What `locate` would make of a leak, told before there are readings."""

from dataclasses import replace

import numpy as np

from ..inference.detection import needed_evidence
from ..inference.evidence import Laplace
from ..inference.linearised import Linearisation
from ..inference.rivals import marginal
from ..inference.site import Site
from ..inference.sources import Release, Source

# Of the log-logistic curve of a catch: its power, and its middle over a source's costs. Fitted by
# maximum likelihood on 320 leaks at the seeds 0 to 7 of experiments/plan_study.py.
STEEPNESS, MIDDLE = 2.6, 1.23


class ExactReadings(Site):
    """A site whose readings are whatever is modelled."""

    def compared(self, number: int, values: np.ndarray) -> np.ndarray:
        return super().compared(number, values) * np.reshape([0, 1], (2, 1, 1))


def chance_of_a_catch(site: Site, evidence: np.ndarray) -> np.ndarray:
    odds = (evidence / (MIDDLE * needed_evidence(site, deviations=0))) ** STEEPNESS
    return odds / (1 + odds)


def position_error(site: ExactReadings, place: np.ndarray, rate: float, steps: slice) -> float:
    """The root mean square of its distance on the plan from where `locate` would put it."""
    source = Source(place[None], (Release.steady(rate, steps.start, steps.stop),))
    now = replace(site.no_sources(), sources=(source,))
    normal = marginal(Laplace(Linearisation(site, now, site.spans_of([source]))), 0, 0)[1]
    variances = normal.covariance.diagonal()[:3] + site.displacement(place) ** 2
    return float(np.sqrt(variances[:2].sum()))
