"""The limit of an energy on ever finer k-grids."""

from collections.abc import Sequence

import numpy as np

# The head shift of an exciton that the grid does not resolve falls as the step h. What is left after that falls as h³.
SLOWEST = 1.0
FASTEST = 3.0


def extrapolated(steps: Sequence[float], values: Sequence[float]) -> tuple[float, float]:
    """Return the value at step 0 and its error, from E + c hᵖ through the last three. Fewer give an infinite error."""
    if len(values) < 3:
        return values[-1], np.inf
    h = np.array(steps[-3:]) / steps[-1]
    earlier, last = np.diff(values[-3:])
    if earlier * last <= 0:
        return values[-1], max(abs(last), abs(earlier))
    power_p = np.linspace(SLOWEST, FASTEST, 201)
    ratio_p = (h[0] ** power_p - h[1] ** power_p) / (h[1] ** power_p - 1)
    power = np.interp(earlier / last, ratio_p, power_p)
    correction = last / (h[1] ** power - 1)
    # The last change may be small by chance, so what the one before it would leave counts too.
    return values[-1] + correction, max(abs(correction), abs(earlier) / (h[0] ** power - h[1] ** power))
