"""Mixed packing and covering, facility location and machine scheduling for the `solve` command."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import msgspec
import numpy as np

from scheduler_plugin.algorithms.arrays import Floats
from scheduler_plugin.algorithms.packing import (
    FacilityProblem,
    FractionalLocation,
    FractionalSumLocation,
    MixedSolver,
    OnlineLocation,
    SparseRow,
    SumLocation,
    locate,
    location_bound,
    mixed_bound,
)
from scheduler_plugin.algorithms.problem import FIT_TOLERANCE, Status
from scheduler_plugin.cli.solve.contract import GapSolver, JsonSolver, Solved, SolveOptions, parse, pick_method
from scheduler_plugin.model.errors import BadInput

MOST_VARIABLES = 10_000_000

Amount = Annotated[float, msgspec.Meta(ge=0, le=1e50)]
Positive = Annotated[float, msgspec.Meta(ge=1e-50, le=1e50)]
PerFacility = Amount | list[Amount | None]
Algorithm = OnlineLocation | FractionalLocation | SumLocation | FractionalSumLocation


class _Row(msgspec.Struct, forbid_unknown_fields=True):
    variables: list[Annotated[int, msgspec.Meta(ge=0, lt=MOST_VARIABLES)]]
    coefficients: Amount | list[Amount] = 1.0
    limit: Positive = 1.0


class _Mixed(msgspec.Struct, forbid_unknown_fields=True):
    packing: list[_Row]
    covering: list[_Row]


class _Facility(msgspec.Struct, forbid_unknown_fields=True):
    cost: Amount
    capacity: Positive = 1.0


class _Client(msgspec.Struct, forbid_unknown_fields=True):
    demand: PerFacility
    cost: PerFacility = 0.0


class _Facilities(msgspec.Struct, forbid_unknown_fields=True):
    facilities: Annotated[list[_Facility], msgspec.Meta(min_length=1)]
    clients: list[_Client]
    budget: Amount = 0.0


class _Machines(msgspec.Struct, forbid_unknown_fields=True, rename="camel"):
    startup_costs: Annotated[list[Amount], msgspec.Meta(min_length=1)]
    jobs: list[PerFacility]
    makespan: Positive = 1.0
    budget: Amount = 0.0


# Each method: whether its objective includes congestion, and how to start it from a problem, a budget and a seed.
_LOCATION_METHODS: dict[str, tuple[bool, Callable[[FacilityProblem, float, int], Algorithm]]] = {
    "online": (
        False,
        lambda problem, budget, seed: OnlineLocation(
            problem.opening_cost, clients=len(problem.load), budget=budget, seed=seed
        ),
    ),
    "fractional": (False, lambda problem, budget, _: FractionalLocation(problem.opening_cost, budget=budget)),
    "online-sum": (
        True,
        lambda problem, budget, seed: OnlineLocation(
            problem.opening_cost, clients=len(problem.load), budget=budget, sum_objective=True, seed=seed
        ),
    ),
    "assign": (True, lambda problem, _, seed: SumLocation(problem.opening_cost, len(problem.load), seed=seed)),
    "assign-fractional": (True, lambda problem, _, __: FractionalSumLocation(problem.opening_cost, len(problem.load))),
}


@contextmanager
def _at(path: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise BadInput(f"{error} - at `{path}`") from error


def _refuse_maximising(settings: SolveOptions) -> None:
    if settings.maximise:
        raise BadInput("this problem can only be minimised; leave out --objective max")


def _read_rows(rows: list[_Row], name: str) -> list[SparseRow]:
    read = []
    for index, row in enumerate(rows):
        with _at(f"$.{name}[{index}]"):
            read.append(SparseRow(row.variables, row.coefficients, row.limit))
    return read


def _solve_mixed(document: dict[str, Any], settings: SolveOptions) -> Solved:
    _refuse_maximising(settings)
    method, start = pick_method({"online": MixedSolver}, settings)
    given = parse(document, _Mixed)
    packing, covering = _read_rows(given.packing, "packing"), _read_rows(given.covering, "covering")
    variables = 1 + max((max(row.variables, default=-1) for row in given.packing + given.covering), default=-1)
    solver = start(variables, packing)
    for index, row in enumerate(covering):
        with _at(f"$.covering[{index}]"):
            solver.cover(row)
    bound = mixed_bound(variables, packing, covering, settings.time_limit)
    details = {"ratioBound": solver.ratio_bound, "trials": solver.trials}
    return Solved(method, Status.FEASIBLE, solver.congestion, bound, solver.values.tolist(), details)


def _read_table(rows: list[PerFacility], width: int, path: str) -> Floats:
    """One row per client, where a number stands for all facilities and null bars one."""
    table = np.empty((len(rows), width))
    for index, row in enumerate(rows):
        if isinstance(row, list) and len(row) != width:
            raise BadInput(f"expected one number or a list of {width}, got {len(row)} - at `{path.format(index)}`")
        table[index] = [math.inf if item is None else item for item in row] if isinstance(row, list) else row
    return table


def _solve_facilities(document: dict[str, Any], settings: SolveOptions) -> Solved:
    given = parse(document, _Facilities)
    count = len(given.facilities)
    problem = FacilityProblem.from_demands(
        [facility.cost for facility in given.facilities],
        [facility.capacity for facility in given.facilities],
        _read_table([client.demand for client in given.clients], count, "$.clients[{}].demand"),
        _read_table([client.cost for client in given.clients], count, "$.clients[{}].cost"),
    )
    return _locate(problem, given.budget, "clients", settings)


def _solve_machines(document: dict[str, Any], settings: SolveOptions) -> Solved:
    given = parse(document, _Machines)
    times = _read_table(given.jobs, len(given.startup_costs), "$.jobs[{}]")
    problem = FacilityProblem.from_machines(given.startup_costs, times, given.makespan)
    return _locate(problem, given.budget, "jobs", settings)


def _locate(problem: FacilityProblem, budget: float, clients_key: str, settings: SolveOptions) -> Solved:
    _refuse_maximising(settings)
    method, online = pick_method({**_LOCATION_METHODS, "offline": None}, settings)
    if online is None:
        return _locate_offline(problem, settings)
    sum_objective, start = online
    algorithm = start(problem, budget, settings.seed)
    assignment = []
    for index, (load, cost) in enumerate(zip(problem.load, problem.cost, strict=True)):
        with _at(f"$.{clients_key}[{index}]"):
            assignment.append(np.asarray(algorithm.add(load, cost)).tolist())
    # The fractional algorithms relax the LP's own rows, so its optimum does not bound them.
    is_integral = isinstance(algorithm, OnlineLocation | SumLocation)
    bound = (
        location_bound(problem, sum_objective=sum_objective, time_limit=settings.time_limit) if is_integral else None
    )
    overloaded = not sum_objective and algorithm.congestion > 1 + FIT_TOLERANCE
    return Solved(
        method,
        Status.OVERLOADED if overloaded else Status.FEASIBLE,
        algorithm.cost + (algorithm.congestion if sum_objective else 0.0),
        bound,
        assignment,
        {"cost": algorithm.cost, "congestion": algorithm.congestion, "opened": algorithm.opened.tolist()},
    )


def _locate_offline(problem: FacilityProblem, settings: SolveOptions) -> Solved:
    found = locate(problem, time_limit=settings.time_limit, seed=settings.seed)
    if (choice := found.choice) is None:
        return Solved("offline", found.status, None, found.bound, None)
    sites = np.arange(len(problem.opening_cost))
    load = np.bincount(choice, problem.load[np.arange(len(choice)), choice], len(sites))
    opened = np.isin(sites, choice).astype(float).tolist()
    details = {"cost": found.objective, "congestion": float(load.max()), "opened": opened}
    return Solved("offline", found.status, found.objective, found.bound, choice.tolist(), details)


JSON_SOLVERS: dict[str, JsonSolver] = {
    "packing-covering": _solve_mixed,
    "facility-location": _solve_facilities,
    "machine-scheduling": _solve_machines,
}
GAP_SOLVERS: dict[str, GapSolver] = {}
