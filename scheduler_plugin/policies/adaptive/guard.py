"""The online algorithm's exponential price, as a floor under the forecast's.

The forecast knows only mean flows, so it would sell a class to the brim and leave no gap for the next large or
valuable pod. The floor keeps that headroom. While the traffic is unlike the sample, it covers the whole range of loads.
"""

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats
from scheduler_plugin.algorithms.coupled.online import PriceCurve
from scheduler_plugin.policies.adaptive.market import Market

_LATEST = 128
_SHIFT = 3.0
# The number of running pods swings by about its root, so a large class needs a smaller share of itself as headroom.
_SWINGS = 10.0
_MOST_HEADROOM = 0.5


def guard_prices(market: Market, short: Bools, among: Bools | None = None) -> Floats:
    """By class and resource, the least price of a unit of size for pods that use the resource.

    With `among`, the room is kept for those arrivals. They have only a part of the class, so it counts as small.
    """
    loads = market.used / np.maximum(market.used + market.free, 1.0)
    floors = np.zeros_like(loads)
    order = np.argsort(market.worth / market.size)
    for each in np.flatnonzero(short):
        fitting = market.fits[:, each] & (market.worth > 0) & (True if among is None else among)
        if not fitting.any():
            continue
        worth, size, ranked = market.worth[fitting], market.size[fitting], order[fitting[order]]
        latest, usual = worth[-_LATEST:].sum() / size[-_LATEST:].sum(), worth.sum() / size.sum()
        low, high = (market.worth / market.size)[ranked[[len(ranked) // 20, -1 - len(ranked) // 20]]]
        if max(latest, usual) > _SHIFT * min(latest, usual):
            # Room is kept for the better of the two mixes, so its average pod must be able to pay.
            ceiling = max(latest, usual)
            floors[each] = np.minimum(_curve(low, max(high, ceiling)).prices(loads[each]), ceiling)
        else:
            # From nothing where the headroom begins to what the average pod is worth at full load.
            curve = _curve(low, usual)
            pods = float(market.capacity[each] @ market.weights / np.average(size, weights=size))
            headroom = min(_MOST_HEADROOM, _SWINGS / max(pods, 1.0) ** 0.5) if among is None else _MOST_HEADROOM
            floors[each] = curve.prices((1 - (1 - loads[each]) / headroom) * (1 - curve.max_share))
    return floors


def _curve(low: float, high: float) -> PriceCurve:
    return PriceCurve(sides=1, max_density=min(max(high / low, 1.0), 1e30), unit=low)
