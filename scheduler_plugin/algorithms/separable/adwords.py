"""AdWords assignment: each keyword shows the ads that fit its area, and no bidder pays more than its budget."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.algorithms.separable.checks import amounts
from scheduler_plugin.algorithms.separable.configurations import ConfigurationLp, offers_of
from scheduler_plugin.algorithms.separable.oracle import TOLERANCE, Bin, Packing, deadline_after
from scheduler_plugin.algorithms.separable.problem import SeparableProblem
from scheduler_plugin.algorithms.separable.rounding import DIVE_SHARE, DRAWS, LP_SHARE


@dataclass(frozen=True, eq=False)
class AdAssignment:
    """`shown[k]` lists keyword k's bidders; on a rectangle, `corners[k]` places their ads, in the same order."""

    shown: list[list[int]]
    corners: list[Floats | None]
    payments: Floats
    objective: float
    bound: float


def assign_adwords(
    bids: ArrayLike,
    budgets: ArrayLike,
    areas: Sequence[Bin],
    *,
    improve: bool = True,
    seed: int = 0,
    time_limit: float = math.inf,
) -> AdAssignment:
    """`bids` is keywords x bidders, and `areas[k]` the bin of keyword k, whose items are the bidders' ads.

    Without `improve` this is the paper's one draw from the LP. With a beta-approximate oracle, the expected revenue
    is at least (1 - 1/e) beta of the optimum, unless time runs out.

    With it, the answer is the best of several draws and a dive, each refilled one keyword at a time. Either way, bids
    are first capped at the budget, which the guarantee needs.
    """
    limits = amounts("budgets", budgets, (None,))
    # A bid above the budget would let the LP earn the whole budget from a small chance of being shown.
    capped = np.minimum(amounts("bids", bids, (len(areas), len(limits))), limits)
    lp = ConfigurationLp(SeparableProblem(capped, areas), usage=capped / np.where(limits > 0, limits, 1.0))
    deadline = deadline_after(time_limit, areas)
    started = time.monotonic()
    mixture = lp.solve(started + LP_SHARE * time_limit if improve else deadline)
    random = np.random.default_rng(seed)

    def payments(packings: list[Packing | None]) -> Floats:
        paid: Floats = np.minimum((capped * offers_of(packings, len(limits))).sum(axis=0), limits)
        return paid

    best = mixture.draw(random)
    if improve:
        starts = [best, *(mixture.draw(random) for _ in range(DRAWS - 1))]
        starts.append(lp.dive(mixture, started + DIVE_SHARE * time_limit))
        for start in sorted(starts, key=lambda start: -payments(start).sum()):
            if payments(best).sum() >= lp.bound * (1 - TOLERANCE):
                break
            best = max(best, _repack(start, capped, limits, areas, deadline), key=lambda own: payments(own).sum())

    shown = [np.flatnonzero(row).tolist() for row in offers_of(best, len(limits))]
    corners = [
        None if packing is None or packing.corners is None else packing.corners[bidders]
        for packing, bidders in zip(best, shown, strict=True)
    ]
    revenue = float(payments(best).sum())
    return AdAssignment(shown, corners, payments(best), revenue, max(lp.bound, revenue))


def _repack(
    start: list[Packing | None], bids: Floats, budgets: Floats, areas: Sequence[Bin], deadline: float
) -> list[Packing | None]:
    """Refill one keyword at a time with what the budgets can still pay for, until none gains."""
    packings = list(start)
    offers = offers_of(packings, len(budgets))
    owed = (bids * offers).sum(axis=0)
    keyword = unchanged = 0
    while unchanged < len(areas) and time.monotonic() < deadline:
        elsewhere = owed - bids[keyword] * offers[keyword]
        marginal = np.clip(budgets - elsewhere, 0.0, bids[keyword])
        packing = areas[keyword].pack(marginal)
        with_packing = elsewhere + bids[keyword] * packing.shares
        unchanged += 1
        if np.minimum(with_packing, budgets).sum() > np.minimum(owed, budgets).sum() * (1 + TOLERANCE):
            packings[keyword], offers[keyword], owed, unchanged = packing, packing.shares, with_packing, 1
        keyword = (keyword + 1) % len(areas)
    return packings
