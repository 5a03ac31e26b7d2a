"""From the rate that a fit gives to the mean rate."""

import numpy as np

from .errors import SPIKE, Signal
from .explanation import Explanation
from .site import Site
from .sources import Source


def flicker_factor(site: Site, best: Explanation, event: Source) -> tuple[float, float]:
    """A fit of transformed readings follows the median of a flickering plume, and an amount needs
    its mean. With r the residual and g the transform, each reading has the further gas

        g^-1(g(model) + r) - model - r / g'(model)

    which the fit cannot see. The sources share it by their plume edges. This gives the factor on
    the rates and the deviation of its logarithm, which is large if a few peaks hold that gas.
    """
    if not site.priors.errors.is_skewed:
        return 1.0, 0.0
    further, modelled, width = [], 1e-300, site.linear_width
    for number in site.spans_of([event]):
        signal, own = Signal.of(site, best, number), site.respond(event, number, best)
        values, edge, exists = signal.values, signal.plume_edge, site.record.exists[signal.span]
        transformed = np.arcsinh(values / width)
        # What is far above every plume's edge is from none of them.
        left = np.minimum(signal.residuals, np.arcsinh(np.exp(SPIKE) * edge / width) - transformed)
        gas = width * np.sinh(transformed + left) - values - left * np.hypot(values, width)
        further.append((gas * own.plume_edge / (edge + 1e-300))[exists])
        modelled += own.values[exists].sum()
    gas = np.concatenate(further)
    # A plume that only grazes the sensors has almost no gas to compare with.
    factor = float(np.clip(1 + gas.sum() / modelled, 1, np.exp(SPIKE)))
    return factor, float(np.linalg.norm(gas) / (modelled + abs(gas).sum()))
