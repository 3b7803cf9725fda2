"""The latest arrivals, kept by column so that a calibration takes no step of Python for each."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from scheduler_plugin.algorithms.arrays import Floats, Ints
from scheduler_plugin.cluster.ledger import Demand
from scheduler_plugin.model.rules import Rules

SIZE = 2048

# Bytes by storage class.
Claims = Sequence[tuple[str, int]]
Shape = tuple[Rules, Demand]
Arrival = tuple[Shape, Claims, float, float]  # with its value, and the part of that which distance can cost


class Sample:
    """Its arrays go by arrival, the oldest first."""

    def __init__(self) -> None:
        self.last_time = 0.0
        self._numbers: dict[Shape, int] = {}
        self._table: Floats = np.zeros((4, 0))  # shape, time, value, stake
        self._stored: dict[str, Floats] = {}
        self._new: list[tuple[int, float, float, float]] = []
        self._new_claims: list[tuple[int, str, int]] = []

    def add(self, time: float, arrivals: Sequence[Arrival]) -> None:
        if len(self._new) >= SIZE:
            self._take_in()
        numbers, new, new_claims = self._numbers, self._new, self._new_claims
        for shape, claims, value, stake in arrivals:
            for name, size in claims:
                new_claims.append((len(new), name, size))
            new.append((numbers.setdefault(shape, len(numbers)), time, value, stake))
            self.last_time = time

    def columns(self) -> tuple[Floats, Floats, Floats]:
        """Times, values and stakes."""
        self._take_in()
        return self._table[1], self._table[2], self._table[3]

    def shapes(self) -> tuple[list[Shape], Ints]:
        """The distinct ones by their first appearance, and which each arrival has."""
        self._take_in()
        return list(self._numbers), self._table[0].astype(np.int64)

    def stored(self, most: int) -> dict[str, Floats]:
        """The bytes that each arrival asks of the storage classes that are asked for most often."""
        self._take_in()
        counts = Counter({name: int(np.count_nonzero(sizes)) for name, sizes in self._stored.items()})
        return {name: self._stored[name] for name, _ in counts.most_common(most)}

    def _take_in(self) -> None:
        if not self._new:
            return
        old, new = self._table.shape[1], len(self._new)
        stored = {name: np.concatenate([sizes, np.zeros(new)]) for name, sizes in self._stored.items()}
        for arrival, name, size in self._new_claims:
            if name not in stored:
                stored[name] = np.zeros(old + new)
            stored[name][old + arrival] += size
        self._stored = {name: sizes[-SIZE:] for name, sizes in stored.items() if sizes[-SIZE:].any()}
        self._table = np.hstack([self._table, np.array(self._new).T])[:, -SIZE:]
        self._new, self._new_claims = [], []

        shapes = list(self._numbers)
        kept, first, codes = np.unique(self._table[0].astype(np.int64), return_index=True, return_inverse=True)
        order = np.argsort(first)
        self._numbers = {shapes[before]: number for number, before in enumerate(kept[order].tolist())}
        self._table[0] = np.argsort(order)[codes]
