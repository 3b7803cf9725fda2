"""`plan rebalance`: the moves that would pay, and how far they are from the best possible."""

import sys
from typing import Annotated, Any

import typer

from scheduler_plugin.cli.collector import loading
from scheduler_plugin.cli.options import ConfigFile, Kubeconfig, Seed, settings_from
from scheduler_plugin.cli.plan.shared import AsJson, PlanCluster, TimeLimit, show

_PURPOSES = {"Gathering": "gathering {}", "FreeNodes": "freeing its node"}


def rebalance(
    cluster: PlanCluster = None,
    max_moves: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="By default no limit, unless the settings name one.")
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="search (the default), iterround or greedy.")] = None,
    time_limit: TimeLimit = None,
    as_json: AsJson = False,
    seed: Seed = None,
    config: ConfigFile = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Plan moves that bring pods nearer to their data, make room for pending pods and gangs, or gather a gang."""
    from scheduler_plugin.cli.plan.source import load
    from scheduler_plugin.planners.rebalance import plan_pass
    from scheduler_plugin.planners.rebalance_plan import Situation
    from scheduler_plugin.planners.waiting import waiting_gangs, waiting_pods

    flags = {"maxMoves": max_moves, "method": method, "timeLimit": time_limit}
    settings = settings_from(config, seed=seed, kubeconfig=kubeconfig, rebalance=flags)
    # What is only shown needs none of the service's caution, unless the settings ask for it.
    shown, given = {"max_moves": sys.maxsize, "defragment": True}, settings.rebalance.model_fields_set
    wanted = settings.rebalance.model_copy(update={name: shown[name] for name in shown.keys() - given})
    with loading():
        loaded = load(cluster, settings)
    state = loaded.cluster
    stopping = frozenset(uid for uid, pod in state.pods.items() if pod.deleting)
    situation = Situation(
        waiting_pods(state), gangs=waiting_gangs(state), now=loaded.now, stopping=stopping, jobs=loaded.jobs
    )
    show(plan_pass(state, wanted, situation, settings.seed).document(), _report, as_json)


def _report(plan: dict[str, Any]) -> list[str]:
    lines = []
    for move in plan["moves"]:
        cause = _PURPOSES.get(move["reason"], "making room for {}").format(move.get("for"))
        cause = f"{move['gain']:+.4g} an hour" if move["reason"] == "Distance" else cause
        lines.append(f"move      {move['pod']} from {move['from']} to {_place(move)}: {cause}")
    lines += [
        f"evict     {each['pod']} from {each['node']}: making room for {each['for']}" for each in plan["evictions"]
    ]
    lines += [f"admit     {each['pod']} to {_place(each)}" for each in plan["admissions"]]
    lines += map(_goal, plan["defragmentation"])
    makes_room = plan["admissions"] or any(goal["moves"] for goal in plan["defragmentation"])
    rivals = "no plan that makes the same room" if makes_room else "no plan"
    lines += [
        f"moves     {len(plan['moves']):,} of {plan['movable']:,} movable pods, by {plan['method']}",
        f"gain      {plan['gain']:,.2f} an hour, of {plan['loss']:,.2f} that they lose to distance",
        f"cost      {plan['cost']:,.2f} an hour, for the disruption",
        f"gap       {plan['gap']:,.2f} an hour: {rivals} gains more than {plan['bound']:,.2f} after its cost",
    ]
    return lines + [f"staying   {count:,} {reason}" for reason, count in plan["staying"].items()]


def _goal(goal: dict[str, Any]) -> str:
    subject = {"Fragmentation": "room      for {}", "Gathering": "gather    {}", "FreeNodes": "free      whole nodes"}
    opening = subject[goal["reason"]].format(goal.get("for"))
    if goal["obstacle"] or not goal["moves"]:
        return f"{opening}: {goal['obstacle'] or 'it needs no moves'}"
    return (
        f"{opening}: {len(goal['nodes']):,} nodes by {goal['moves']:,} moves that weigh {goal['weight']:,.2f};"
        f" none weigh less than {goal['bound']:,.2f}"
    )


def _place(entry: dict[str, Any]) -> str:
    return ", ".join([entry["node"], *(f"{volume} on {node}" for volume, node in entry["volumes"].items())])
