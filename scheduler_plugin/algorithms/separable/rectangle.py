"""A rectangular area as a bin. Items are rectangles that may neither overlap nor turn.

The paper cites a polynomial (1/2 - epsilon)-approximation. This search is our own, and its limit is what bounds it.
"""

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Bools, Floats
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE
from scheduler_plugin.algorithms.separable.checks import amounts, check_epsilon, numbers
from scheduler_plugin.algorithms.separable.knapsack import by_density, solve_knapsack
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE, Packing

BRANCH_LIMIT = 2_000
# Each item of a layout takes one level of recursion.
DEPTH_LIMIT = 200

Point = tuple[float, float]
Layout = dict[int, Point]


class Rectangle:
    """`shapes` is items x 2, and `area` the bin's own (width, length).

    Packs at least 1 - `epsilon` of the best value, unless it runs out of branches. Even then it packs 1/7 of that,
    and all of it if every item is more than half as wide as the area.
    """

    def __init__(self, shapes: ArrayLike, area: ArrayLike, *, epsilon: float = 0.0) -> None:
        room = amounts("area", area, (2,)) * (1 + FIT_TOLERANCE)
        sides = amounts("shapes", shapes, (None, 2))
        if not (room.all() and sides.all()):
            raise ValueError("every width and length must be above 0")
        # From here on the area is the unit square.
        self._shapes, self._scale = sides / room, room
        self._epsilon = check_epsilon(epsilon)
        self.items = len(sides)

    def pack(self, values: Floats) -> Packing:
        worth = numbers("values", values, (self.items,)) * np.all(self._shapes <= 1, axis=1)
        layout, bound = _Search(worth, self._shapes, self._epsilon).run()
        shares, corners = np.zeros(self.items), np.zeros((self.items, 2))
        for item, corner in layout.items():
            shares[item], corners[item] = 1.0, corner
        return Packing(shares, bound, corners * self._scale)


class _Search:
    """Shelves give a first layout. Then each branch puts one more item at a step of the staircase over those placed.

    Any layout can be rebuilt that way (Martello, Pisinger and Vigo), so a search that ends is exact.
    """

    def __init__(self, values: Floats, shapes: Floats, epsilon: float) -> None:
        self._values, self._epsilon = values, epsilon
        self._widths, self._lengths = shapes[:, 0].copy(), shapes[:, 1].copy()
        self._areas = self._widths * self._lengths
        # Plain floats, which the search reads several times faster than array elements.
        self._items = [
            (item, float(values[item]), float(self._widths[item]), float(self._lengths[item]))
            for item in by_density(values, self._areas, 1.0).tolist()
        ]
        self._best_layout: Layout = {}
        self._best, self._dropped_bound = 0.0, 0.0
        self._seen: set[tuple[frozenset[int], tuple[Point, ...]]] = set()

    def run(self) -> tuple[Layout, float]:
        bound = self._try_shelves()
        if not self._is_close_to(bound):
            self._branch({}, 0.0, ((0.0, 0.0),))
            bound = min(bound, self._dropped_bound)
        return self._best_layout, max(bound, self._best)

    def _is_close_to(self, bound: float) -> bool:
        return bound * (1 - self._epsilon) <= self._best * (1 + TOLERANCE)

    def _try_shelves(self) -> float:
        """Try the best of three classes of item, and return a bound.

        Wide items cannot lie side by side, nor long ones end to end, so a knapsack packs each class exactly. Any
        layout of the small rest splits into five sets of area at most 1/3, and first-fit shelves hold any such set
        (Coffman, Garey, Johnson and Tarjan). So one of the three is worth 1 / (1 + 1 + 5) of the best layout.
        """
        wide = self._widths > 0.5
        long = ~wide & (self._lengths > 0.5)
        small = ~wide & ~long
        wide_bound = self._shelve_best(wide, self._lengths, 1.0)
        long_bound = self._shelve_best(long, self._widths, 1.0)
        self._shelve_best(small, self._areas, 1 / 3)
        small_bound = self._shelve_best(small, self._areas, 1.0)
        return min(wide_bound + long_bound + small_bound, self._shelve_best(self._values > 0, self._areas, 1.0))

    def _shelve_best(self, among: Bools, sizes: Floats, room: float) -> float:
        """Shelve the best set whose sizes fit the room, longest first, and then whatever else still fits."""
        chosen, bound = solve_knapsack(self._values * among, sizes, room, self._epsilon)
        first = sorted((entry for entry in self._items if chosen[entry[0]]), key=lambda entry: -entry[3])
        shelves: list[list[float]] = []  # used width, floor, length
        layout: Layout = {}
        top = 0.0
        for item, _, width, length in first + [entry for entry in self._items if not chosen[entry[0]]]:
            shelf = next((shelf for shelf in shelves if shelf[0] + width <= 1 and length <= shelf[2]), None)
            if shelf is None:
                if top + length > 1:
                    continue
                shelves.append(shelf := [0.0, top, length])
                top += length
            layout[item] = (shelf[0], shelf[1])
            shelf[0] += width
        self._offer(layout, float(self._values[list(layout)].sum()))
        return bound

    def _offer(self, layout: Layout, value: float) -> None:
        if value > self._best:
            self._best_layout, self._best = layout, value

    def _branch(self, layout: Layout, value: float, steps: tuple[Point, ...]) -> None:
        """`steps` are the staircase's inner corners from left to right; the space above and right of them is free."""
        self._offer(layout, value)
        moves = [
            (entry, spots)
            for entry in self._items
            if entry[0] not in layout and (spots := [(x, y) for x, y in steps if x + entry[2] <= 1 >= y + entry[3]])
        ]
        steps = tuple(sorted({spot for _, spots in moves for spot in spots}))
        if (state := (frozenset(layout), steps)) in self._seen:
            return
        self._seen.add(state)
        bound, room = value, _free_area(steps)
        for (_, worth, width, length), _ in moves:
            share = min(room / (width * length), 1.0) if width * length else 1.0
            bound += worth * share
            room = max(room - width * length, 0.0)
        for (item, worth, width, length), spots in moves:
            for x, y in spots:
                if self._is_close_to(bound) or len(self._seen) > BRANCH_LIMIT or len(layout) == DEPTH_LIMIT:
                    self._dropped_bound = max(self._dropped_bound, bound)
                    return
                self._branch({**layout, item: (x, y)}, value + worth, _covering(steps, x + width, y + length))


def _free_area(steps: tuple[Point, ...]) -> float:
    area, ceiling = 0.0, 1.0
    for x, y in steps:
        area += (1 - x) * (ceiling - y)
        ceiling = y
    return area


def _covering(steps: tuple[Point, ...], right: float, top: float) -> tuple[Point, ...]:
    """The staircase once everything left of `right` and below `top` is taken too."""
    candidates = [point for x, y in steps for point in ((max(x, right), y), (x, max(y, top)))]
    kept: list[Point] = []
    for x, y in sorted(candidates):
        if not kept or y < kept[-1][1]:
            kept.append((x, y))
    return tuple(kept)
