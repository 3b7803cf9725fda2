"""The rules of online coupled placement, free of state, for callers that keep the loads themselves.

From section 4 and appendix D of Korupolu, Meyerson, Rajaraman and Tagiku, "Coupled and k-Sided Placements".
A *share* is a demand divided by its node's capacity, and a *load* is the sum of the shares on a node.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats


@dataclass(frozen=True)
class PriceCurve:
    """Algorithm 1's price of a whole node, which grows exponentially with its load.

    `sides` is the paper's k and `max_density` its F. `unit` is the value that the paper calls 1: F counts in it,
    and prices come back in the caller's own currency.
    """

    sides: int
    max_density: float
    unit: float = 1.0

    def __post_init__(self) -> None:
        if self.sides < 1:
            raise ValueError(f"sides must be at least 1, not {self.sides}")
        _check_max_density(self.max_density)
        if not 0 < self.unit < math.inf:
            raise ValueError(f"unit must be positive and finite, not {self.unit}")

    @property
    def max_share(self) -> float:
        """The paper's epsilon: the largest share of a node that the guarantee lets one job take."""
        return min(0.5, 1 / math.log1p(self.sides * self.max_density))

    def prices(self, loads: ArrayLike) -> Floats:
        """The price at each load, in any shape. An overfull node costs what a full one does, which stays finite."""
        exponents = self._steepness * np.clip(np.asarray(loads, dtype=np.float64), 0.0, 1.0)
        return np.asarray(np.expm1(exponents) * (self.unit / self.sides))

    def competitive_ratio(self, share_per_value: float | None = None) -> float:
        """A proved bound on optimum / achieved, by the argument of appendix D.

        `share_per_value` bounds an option's mean share over its value in units. The paper's two assumptions
        make it `max_share`, the default.

        With L = ln(kF + 1), e = `max_share` and g = (exp(e L / (1 - e)) - 1) / e:

        1. Prices are convex, so a share s <= e raises a price p by at most g s (p + 1/k).
        2. Over all sides that is g (cost + mean share), and the cost is below the value. So the final prices sum to at
           most g (1 + `share_per_value`) times what was earned.
        3. Where the optimum got more from a job, its option cost at least its value, and prices only rise. The optimum
           respects capacity, so those options together are worth at most the sum of the final prices.

        The constant is not the paper's, which drops the 1 - e from an exponent.
        """
        if share_per_value is None:
            share_per_value = self.max_share
        growth = math.expm1(self._steepness * self.max_share) / self.max_share
        return 1 + growth * (1 + share_per_value)

    @property
    def _steepness(self) -> float:
        return math.log1p(self.sides * self.max_density) / (1 - self.max_share)


@dataclass(frozen=True)
class DensityBand:
    """One of the `count` bands [2**index, 2**(index + 1)) that cover the densities from 1 to F.

    The first band is open below and the last above, so a wrong F leaves no job outside every band.

    The paper's Theorem 13 bands by value, but that does not bound value per share, which is what F is.
    """

    index: int
    count: int

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise ValueError(f"there is no band {self.index} among {self.count}")

    @classmethod
    def drawn(cls, max_density: float, draw: float) -> Self:
        """The band for one uniform `draw` from [0, 1). Keep the draw, and call again when the estimate of F moves."""
        _check_max_density(max_density)
        if not 0 <= draw < 1:
            raise ValueError(f"draw must be at least 0 and below 1, not {draw}")
        count = max(1, math.ceil(math.log2(max_density)))
        return cls(int(draw * count), count)

    def holds(self, densities: ArrayLike) -> Bools:
        """Which of these densities, counted in units of value, lie in the band."""
        low = -math.inf if self.index == 0 else 2.0**self.index
        densities = np.asarray(densities, dtype=np.float64)
        if self.index == self.count - 1:
            return densities >= low
        return (densities >= low) & (densities < 2.0 ** (self.index + 1))

    def curve(self, sides: int, unit: float = 1.0) -> PriceCurve:
        """The prices within the band: counted from its lower edge, no density exceeds 2."""
        return PriceCurve(sides, 2.0, unit * 2.0**self.index)


def value_densities(values: ArrayLike, shares: ArrayLike) -> Floats:
    """Each value over the smallest share that its option really uses: what F must bound.

    The last axis of `shares` runs over sides. An option that uses nothing has density 0.
    """
    shares = np.asarray(shares, dtype=np.float64)
    smallest = np.min(shares, axis=-1, where=shares > 0, initial=np.inf)
    return np.asarray(np.asarray(values, dtype=np.float64) / smallest)


def best_affordable(values: Floats, costs: Floats, allowed: Bools) -> int | None:
    """The allowed option of highest value among those that cost less than their value, or None.

    The margin plays no part. The paper leaves ties open: here the cheaper wins, and then the earlier.
    """
    candidates = np.flatnonzero(allowed & (costs < values))
    if candidates.size == 0:
        return None
    offered = values[candidates]
    tied = candidates[offered == offered.max()]
    return int(tied[np.argmin(costs[tied])])


def _check_max_density(max_density: float) -> None:
    if not 1 <= max_density < math.inf:
        raise ValueError(f"max_density must be at least 1 and finite, not {max_density}")
