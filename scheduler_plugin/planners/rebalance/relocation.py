"""Real places for the pods that a `Vacancy`'s answer displaces, under all their rules, in an order that works."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from scheduler_plugin.algorithms.arrays import Bools, Ints
from scheduler_plugin.algorithms.vacancy import NONE, Vacancy, Vacated
from scheduler_plugin.planners.rebalance.board import Board

# The places of pods that move together, by their numbers in the roster.
Route = dict[int, Ints]


class Relocation:
    """Items are those of the problem, and `pods` has their numbers in the roster."""

    def __init__(self, board: Board, pods: Ints, problem: Vacancy, found: Vacated, closed: Bools) -> None:
        assert found.leaves is not None and found.slots is not None
        self._board, self._pods, self._problem, self._leaves, self._closed = board, pods, problem, found.leaves, closed
        is_new = problem.wanted > 0
        self._slots = found.slots * ~is_new[:, None]  # that are yet to be filled
        # What is free in the end, apart from the pods that are yet to be placed.
        self._final = problem.free - found.slots[is_new].T @ problem.slot_size[is_new]
        np.add.at(self._final, problem.home[found.leaves], problem.size[found.leaves])

    def find_routes(self) -> tuple[list[Route], list[int]]:
        """Also the pods that found no place. It leaves the board as it was."""
        left, routes, may_steal = self._units(), list[Route](), False
        while left:
            before, left = left, []
            for unit in before:
                if (route := self._route(unit, may_steal)) is None:
                    left.append(unit)
                elif route:
                    routes.append(route)
            if len(left) == len(before) and may_steal:
                break
            may_steal = len(left) == len(before)
        undo(self._board, routes)
        return routes, [int(self._pods[item]) for unit in left for item in unit]

    def _units(self) -> list[list[int]]:
        """Gangs first, and then the largest pods, which have the fewest places."""
        problem, leaving = self._problem, np.flatnonzero(self._leaves)
        groups = np.unique(problem.group[leaving])
        alone = leaving[problem.group[leaving] == NONE]
        gangs = [np.flatnonzero(problem.group == group).tolist() for group in groups[groups != NONE]]
        return gangs + [[item] for item in alone[np.argsort(-problem.kind[alone], kind="stable")].tolist()]

    def _route(self, unit: list[int], may_steal: bool) -> Route | None:
        """None if it must wait for other moves. Members that need not leave restart where they are."""
        board, problem = self._board, self._problem
        pods, state = self._pods[unit].tolist(), (self._final.copy(), self._slots.copy())
        if len(unit) == 1 and self._has_room(unit[0], may_steal=False)[problem.home[unit[0]]]:
            self._take(unit[0], problem.home[unit[0]])
            return {}
        records, route = [board.roster.pods[pod] for pod in pods], Route()
        taken = [int(problem.home[item]) for item in unit if not self._leaves[item]]
        for item in sorted(unit, key=lambda item: not self._leaves[item]):
            pod, is_home = int(self._pods[item]), np.arange(len(problem.free)) == problem.home[item]
            allowed = is_home
            if self._leaves[item]:
                allowed = self._has_room(item, may_steal) & ~self._closed
                allowed &= board.no_wider(pods, taken) if len(unit) > 1 else ~is_home
            place = board.find_fullest(pod, allowed & board.allowed(pod, records))
            if place is None or not board.reserve(pod, place):
                for each in route:
                    board.cancel(each)
                self._final, self._slots = state
                return None
            route[pod] = place
            if self._leaves[item]:
                taken.append(int(place[0]))
                self._take(item, place[0])
        for pod in route:
            board.vacate(pod)
        return route

    def _has_room(self, item: int, may_steal: bool) -> Bools:
        """The nodes with a slot for it or room to spare. To steal is to take room that is meant for another kind."""
        problem, room = self._problem, self._final
        if not may_steal:
            kind = problem.kind[item]
            room = room - self._slots.T @ problem.slot_size + np.outer(self._slots[kind] > 0, problem.slot_size[kind])
        fits: Bools = (room >= problem.size[item]).all(axis=1)
        return fits

    def _take(self, item: int, node: int) -> None:
        kind = self._problem.kind[item]
        self._final[node] -= self._problem.size[item]
        self._slots[kind, node] = max(self._slots[kind, node] - 1, 0)


def follow(board: Board, routes: Sequence[Route]) -> None:
    for route in routes:
        for pod, place in route.items():
            is_reserved = board.reserve(pod, place)
            assert is_reserved
        for pod in route:
            board.vacate(pod)


def undo(board: Board, routes: Sequence[Route]) -> None:
    for route in routes:
        for pod in route:
            board.cancel(pod)
            board.move_back(pod)


def waves_of(board: Board, routes: Sequence[Route]) -> list[int]:
    """A route follows those before it that leave its new nodes, or that have the same owner."""
    next_wave, waves = defaultdict[int | str, int](int), []
    for route in routes:
        owners = {board.roster.pods[pod].owner_key for pod in route}
        after: list[int | str] = [*owners, *(int(place[0]) for place in route.values())]
        waves.append(max(next_wave[key] for key in after))
        for key in [*owners, *board.table.home[list(route), 0].tolist()]:
            next_wave[key] = max(next_wave[key], waves[-1] + 1)
    return waves
