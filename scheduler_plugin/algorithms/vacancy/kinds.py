"""Sorting items into a few kinds, so that the LP stays small however many shapes there are."""

import heapq

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints


def sort_into_kinds(size: Ints, mask: Ints, masks: Bools, scale: Floats, most: int) -> Ints:
    """Each item's kind, numbered from the smallest up. With at most `most` shapes, each is a kind of its own.

    Item i may go to the bins `masks[mask[i]]`. A difference in a resource counts as a share of its `scale`.
    """
    if not len(size):
        return np.zeros(0, np.int64)
    shapes, shape_of, counts = np.unique(np.column_stack((size, mask)), axis=0, return_inverse=True, return_counts=True)
    amounts = shapes[:, :-1] / scale

    def entry(members: Ints) -> tuple[float, int, Ints, Bools]:
        error, side = _best_split(amounts[members], shapes[members, -1], masks, counts[members])
        return -error, int(members[0]), members, side

    heap = [entry(np.arange(len(shapes)))]
    while len(heap) < most and heap[0][0] < 0:
        _, _, members, side = heapq.heappop(heap)
        heapq.heappush(heap, entry(members[side]))
        heapq.heappush(heap, entry(members[~side]))
    kind = np.empty(len(shapes), np.int64)
    for number, (_, _, members, _) in enumerate(sorted(heap, key=lambda each: amounts[each[2]].max(axis=0).sum())):
        kind[members] = number
    return kind[shape_of.ravel()]


def _best_split(amounts: Floats, mask: Ints, masks: Bools, counts: Ints) -> tuple[float, Bools]:
    """What is most wrong about treating these shapes as one, and those on one side of the split that mends it."""
    errors = counts @ (amounts - amounts.min(axis=0))
    column = amounts[:, errors.argmax()]
    distinct, inverse = np.unique(mask, return_inverse=True)
    if len(distinct) > 1:
        share = np.einsum("m,mb->b", np.bincount(inverse, counts), masks[distinct]) / counts.sum()
        if share.any() and (error := counts.sum() * (1 - share[share > 0].mean())) > errors.max():
            return float(error), masks[mask, np.abs(share - 0.5).argmin()]
    return float(errors.max()), column > min(
        np.average(column, weights=counts), column[column < column.max()].max(initial=0)
    )
