"""The free room by node, class and rack, as the market and the locality premium read it."""

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Floats, Ints, compiled


@compiled
def usable_shares(free: Ints, node_class: Ints, shapes: Floats, popularity: Floats) -> Floats:
    """By node, the chance that its room takes one of the next eight pods for its class."""
    shares = np.empty(len(node_class))
    for node, each in enumerate(node_class):
        missed = 1.0
        for shape in range(shapes.shape[1]):
            fits = True
            for column in range(len(free)):
                fits &= free[column, node] >= shapes[each, shape, column]
            missed -= fits * popularity[each, shape]
        shares[node] = 1 - max(missed, 0.0) ** 8
    return shares


@compiled
def sums_by_class(amounts: Floats, node_class: Ints, wanted: Bools) -> Floats:
    """As [class, resource], over the wanted nodes."""
    sums = np.zeros((node_class.max() + 1, len(amounts)))
    for node in range(len(node_class)):
        for column in range(len(amounts) if wanted[node] else 0):
            sums[np.uint64(node_class[node]), column] += amounts[column, node]
    return sums


@compiled
def room_by_rack(
    free: Ints,
    weights: Floats,
    wanted: Bools,
    pool_free: Ints,
    sites: Ints,
    pools: Ints,
    site_weights: Floats,
    rack: Ints,
    corrections: Floats,
) -> Floats:
    """Each rack's compute (row 0) and storage (row 1), in units of size."""
    room = corrections.copy()
    sizes = np.zeros(len(rack))
    for column, weight in enumerate(weights):
        amounts = free[column]
        for node in range(len(sizes) if weight else 0):
            sizes[node] += weight * amounts[node]
    # Nodes mostly come rack by rack, and a sum in a register is quicker than one in memory.
    home, total = np.uint64(rack[0]), room[0, rack[0]]
    for node in range(len(sizes)):
        if rack[node] != home:
            room[0, home], home = total, np.uint64(rack[node])
            total = room[0, home]
        total += sizes[node] * wanted[node]
    room[0, home] = total
    for index in range(len(sites)):
        room[1, rack[sites[index]]] += site_weights[index] * pool_free[pools[index]]
    return np.maximum(room, 0.0)


@compiled
def tilts(room: Floats) -> Floats:
    """A smooth step from 0 to 1, as a rack's storage passes its compute."""
    steps: Floats = 1 - 1 / (1 + ((room[1] + 1e-9) / (room[0] + 1e-9)) ** 4)
    return steps
