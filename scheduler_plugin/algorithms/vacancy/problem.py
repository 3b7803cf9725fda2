"""The problem of making room, and its answer."""

from dataclasses import dataclass

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints

NONE = -1


@dataclass(frozen=True, eq=False)
class Vacancy:
    """Every item that leaves its bin, and every new one, needs a slot of its kind."""

    free: Ints  # [bin, resource], not negative
    domain: Ints  # by bin. The new items of the confined kinds share one, and never 0.
    surcharge: Floats  # by domain
    # By kind: those of the items from the smallest up, and then the new ones.
    slot_size: Ints  # [kind, resource]
    allowed: Bools  # [kind, bin]
    most: Ints  # in one bin
    wanted: Ints  # new items
    is_confined: Bools
    # By item that may move.
    home: Ints
    size: Ints  # [item, resource]
    kind: Ints
    cost: Floats
    group: Ints  # or NONE. If one of a group leaves, all pay their costs and count against their limits.
    counts_against: Ints  # [item, any]: the limits of which its move uses one, filled up with NONE
    limits: Ints
    # A bin that items leave takes only later kinds than theirs, so that no moves wait for one another in a ring.
    is_ordered: bool = False


@dataclass(frozen=True, eq=False)
class Vacated:
    """No answer costs less than `bound`, which is infinite if there is proved to be none."""

    bound: float
    cost: float = float("inf")
    domain: int = 0
    leaves: Bools | None = None  # by item; None if no answer was found
    slots: Ints | None = None  # [kind, bin]
