"""Online MaxCP (two sides) and MaxkSP (any number): admit and place each job on arrival, or refuse it for good."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints
from scheduler_plugin.algorithms.coupled.online_prices import DensityBand, PriceCurve, best_affordable, value_densities

__all__ = [
    "DensityBand",
    "OnlinePlacement",
    "PriceCurve",
    "RandomOnlinePlacement",
    "best_affordable",
    "value_densities",
]

_ROUNDING = 1e-9  # of a node's capacity: what sums of floats may drift by


class OnlinePlacement:
    """Algorithm 1 for any number of sides. `capacities` has one array per side, with an entry per node.

    It never overfills a node, even on jobs that break the paper's assumptions; only the ratio needs those.
    """

    def __init__(self, capacities: Sequence[ArrayLike], max_density: float, *, unit: float = 1.0) -> None:
        self.curve = PriceCurve(len(capacities), max_density, unit)
        sides = [np.asarray(side, dtype=np.float64) for side in capacities]
        for number, side in enumerate(sides):
            if side.ndim != 1:
                raise ValueError(f"capacities[{number}] must list one number per node, but has shape {side.shape}")
            _require(np.isfinite(side) & (side > 0), side, f"capacities[{number}]", "positive and finite")
        self._node_counts = np.array([side.size for side in sides], dtype=np.int64)
        self._first_nodes = np.cumsum(self._node_counts) - self._node_counts
        self._capacities = np.concatenate(sides)
        self._used = np.zeros_like(self._capacities)

    @property
    def loads(self) -> list[Floats]:
        """For each side, the used fraction of each node."""
        return np.split(self._used / self._capacities, self._first_nodes[1:])

    def place(self, values: ArrayLike, nodes: ArrayLike, demands: ArrayLike) -> int | None:
        """Decide one job, and return the option taken or None.

        Option `o` earns `values[o]` and takes `demands[o, s]` from node `nodes[o, s]` of each side `s`.
        One row of demands stands for every option.
        """
        values = np.asarray(values, dtype=np.float64)
        if values.ndim != 1:
            raise ValueError(f"values must list one number per option, but has shape {values.shape}")
        if values.size == 0 and np.size(nodes) == 0:
            return None
        _require(np.isfinite(values), values, "values", "finite")
        positions, demands = self._locate(nodes, demands, (values.size, self.curve.sides))
        capacities, used = self._capacities[positions], self._used[positions]
        shares = demands / capacities
        costs = (shares * self.curve.prices(used / capacities)).sum(axis=1)
        fits = (used + demands <= capacities).all(axis=1)
        option = best_affordable(values, costs, fits & self._considers(values, shares))
        if option is not None:
            self._used[positions[option]] += demands[option]
        return option

    def release(self, nodes: ArrayLike, demands: ArrayLike) -> None:
        """Give back what a departed job took: its option's node and demand on each side."""
        positions, demands = self._locate(nodes, demands, (self.curve.sides,))
        left = self._used[positions] - demands
        drift = _ROUNDING * self._capacities[positions]
        _require(left >= -drift, demands, "demands", "at most what its node holds")
        self._used[positions] = np.maximum(left, 0.0)

    def _considers(self, values: Floats, shares: Floats) -> Bools:
        return values > 0

    def _locate(self, nodes: ArrayLike, demands: ArrayLike, shape: tuple[int, ...]) -> tuple[Ints, Floats]:
        """Check nodes and demands, and return them with the nodes numbered across all sides."""
        nodes, demands = np.asarray(nodes), np.asarray(demands, dtype=np.float64)
        if nodes.shape != shape or nodes.dtype.kind not in "iu":
            raise ValueError(f"nodes must be integers of shape {shape}, not {nodes.dtype} of shape {nodes.shape}")
        if demands.shape not in (shape, shape[-1:]):
            raise ValueError(f"demands must have one entry per side, as nodes {shape}, but has shape {demands.shape}")
        _require((nodes >= 0) & (nodes < self._node_counts), nodes, "nodes", "a node of its side")
        _require(np.isfinite(demands) & (demands >= 0), demands, "demands", "finite and not negative")
        return nodes.astype(np.int64) + self._first_nodes, np.broadcast_to(demands, shape)


class RandomOnlinePlacement(OnlinePlacement):
    """The randomised form: draw one band of density, and run Algorithm 1 with F = 2 on the options in it.

    Jobs may then take a share of a node that does not shrink as F grows: a half, with up to three sides.

    Within a band [z, 2z) a value is at least z times the smallest share, so the ratio of `PriceCurve` holds with the
    skew as its `share_per_value`, and the bands' optima add up to at least the whole optimum. The skew cannot be
    dropped: a job that is tiny on one side can fill another side for almost nothing.
    """

    def __init__(
        self,
        capacities: Sequence[ArrayLike],
        max_density: float,
        *,
        unit: float = 1.0,
        seed: int | np.random.Generator = 0,
    ) -> None:
        super().__init__(capacities, max_density, unit=unit)
        self.band = DensityBand.drawn(max_density, np.random.default_rng(seed).random())
        self.curve = self.band.curve(len(capacities), unit)
        self._unit = unit

    def competitive_ratio(self, skew: float) -> float:
        """A proved bound on optimum / expected value, if an option's used shares differ at most `skew`-fold."""
        if not skew >= 1:
            raise ValueError(f"skew must be at least 1, not {skew}")
        return self.band.count * self.curve.competitive_ratio(share_per_value=skew)

    def _considers(self, values: Floats, shares: Floats) -> Bools:
        # An option that uses nothing has no density, and displaces nothing in any band.
        return self.band.holds(value_densities(values / self._unit, shares)) | ~shares.any(axis=1)


def _require(valid: Bools, entries: Floats | Ints, name: str, rule: str) -> None:
    if not valid.all():
        place = np.argwhere(~valid)[0]
        raise ValueError(f"{name}{place.tolist()} must be {rule}, not {entries[tuple(place)]}")
