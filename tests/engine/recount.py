"""The engine's books worked out again from its records, in plain Python that shares no code with it."""

from collections import Counter, defaultdict

from scheduler_plugin.model.node import Node
from scheduler_plugin.model.storage import Level
from scheduler_plugin.placement.reservations import Reason
from scheduler_plugin.queueing.workload import Stage, State
from tests.rig.objects import HOSTNAME, RACK


def check_books(engine):
    cluster, occupants = engine.cluster, _occupants(engine)
    ledger, names = cluster.ledger, cluster.nodes.names
    assert {key: names[each.row] for key, each in ledger.holdings.items()} == {
        key: node for key, (_, node) in occupants.items()
    }
    free, columns = _free(cluster, occupants.values()), ledger.free.T.tolist()
    for name, row in cluster.nodes.rows.items():
        assert columns[row] == [free[name][resource] for resource in ledger.columns], name
    _check_pod_index(cluster.pod_index, {key: pod for key, (pod, _) in occupants.items()})
    _check_pools(cluster, occupants)
    if engine.started:
        _check_workloads(engine)


def check_bind(engine, action):
    """Each pod may be where it is being bound, by all that the engine has been told."""
    cluster, occupants = engine.cluster, list(_occupants(engine).values())
    nodes, free = cluster.table(Node), _free(cluster, occupants)
    for binding in action.bindings:
        pod, node = binding.pod, nodes[binding.node]
        assert not node.cordoned or pod.rules.tolerations
        assert all(free[node.name][resource] >= 0 for resource, _ in pod.requests)
        assert _rules_allow(pod, node.name, [each for each in occupants if each[0].uid != pod.uid])
        for use in pod.volumes:
            claim = cluster.claims.claims[pod.claim_key(use)]
            volume = cluster.claims.volumes[claim.spec.volume_name]
            assert claim.bound
            assert claim.owner_uid == (pod.uid if use.template else "")
            if cluster.pools.classes[volume.storage_class].reach is Level.RACK and volume.storage_node in nodes:
                assert nodes[volume.storage_node].labels[RACK] == node.labels[RACK]


def check_gang(engine, action, succeeded):
    """No pod of a group is bound unless, by all that the engine has been told, that leaves the group whole."""
    pods, members = engine.cluster.pods.values(), engine.workloads.members.values()
    for pod in {each.pod.terms.group: each.pod for each in action.bindings if each.pod.terms.group}.values():
        if engine.workloads.members[pod.uid].failed_binds:
            continue
        there = [each for each in pods if each.node and not (each.deleting or each.finished)] + succeeded
        there += [each.pod for each in members if each.workload.state in (State.BINDING, State.RUNNING)]
        held = [each.pod for each in engine.reservations.by_key.values() if each.reason is Reason.MOVE]
        count = len({each.uid or each.name for each in there + held if each.group_key == pod.group_key})
        assert count >= pod.terms.group_size, pod.terms.group


def check_eviction(engine, action):
    """A gang goes whole, each pod that moves has its place before it goes, and a victim is one that may be."""
    reservations, settings = engine.reservations.by_key.values(), engine.settings
    running = [each for each in engine.cluster.pods.values() if each.node and not (each.deleting or each.finished)]
    for pod in action.pods:
        gang = {each.uid for each in running if _gang(each) and _gang(each) == _gang(pod)}
        if pod.uid in action.moves:
            assert gang <= action.moves.keys()
            assert any(each.replaces and each.replaces.uid == pod.uid for each in reservations)
            continue
        assert gang <= {each.uid for each in action.pods} and (settings.preemption or not gang)
        assert pod.scheduler == settings.scheduler_name and pod.terms.move != "never" and not pod.deleting
        eviction = engine.evictions.of(pod.uid)
        waiting = [each.pod for each in eviction.waiting.needed]
        assert eviction.waiting.state is State.WAITING and all(each.may_preempt for each in waiting)
        assert len([each for each in reservations if each.owner == eviction.waiting.key]) >= len(waiting)
        lead = min(each.priority or 0 for each in waiting) - (pod.priority or 0)
        if eviction.causes[pod.uid][0] == "Reclaimed":
            lenders = {name for name in settings.lineage(waiting[0].namespace) if settings.tenants[name].lend}
            assert lenders - set(settings.lineage(pod.namespace))
        else:
            assert lead > 0 or (lead == 0 and settings.rebalance.preemption and not gang)
    _check_it_is_enough(engine, action)


def _check_it_is_enough(engine, action):
    """Once all that is going has gone, the nodes hold the pods that they were cleared for."""
    claims = engine.evictions.of(action.pods[0].uid).claims
    later = {each.replaces.uid for each in engine.reservations.claimed.values() if each.replaces}
    staying = [
        (pod, pod.node)
        for pod in engine.cluster.pods.values()
        if pod.node and not (pod.finished or pod.deleting or engine.evictions.of(pod.uid) or pod.uid in later)
    ]
    free = _free(engine.cluster, staying + [(each.pod, each.node) for each in claims])
    assert all(free[each.node][resource] >= 0 for each in claims for resource, _ in each.pod.requests)


def _gang(pod):
    return pod.group_key or (pod.owner.uid if pod.owner and pod.owner.kind == "Job" else "")


def could_run(engine, pod):
    """Whether some node would take this pod, which has no volumes."""
    occupants = list(_occupants(engine).values())
    free = _free(engine.cluster, occupants)
    return any(
        not node.cordoned
        and all(free[name][resource] >= amount for resource, amount in pod.requests)
        and _rules_allow(pod, name, occupants)
        for name, node in engine.cluster.table(Node).items()
    )


def _occupants(engine):
    """Every pod that should hold room, with its node, by the key that it holds it under."""
    cluster, workloads = engine.cluster, engine.workloads
    holdings = cluster.ledger.holdings
    found = {uid: (pod, pod.node) for uid, pod in cluster.pods.items() if pod.node and not pod.finished}
    starts = {key for key, each in engine.reservations.by_key.items() if each.reason is Reason.START}
    for member in {*workloads.members.values(), *(one for each in workloads.requests.values() for one in each.members)}:
        workload, seen = member.workload, cluster.pods.get(member.pod.uid)
        is_starting = workload.has_places and workload.state is not State.WAITING
        # From the bind until the watch shows it; and a withdrawn start keeps whatever it had.
        is_over = member.stage is Stage.BOUND and (seen is None or seen.node or seen.deleting)
        may_be_lost = workload.state is State.WITHDRAWING or member.is_gone or member.failed_binds
        if is_starting and not is_over and (member.key in holdings or not may_be_lost):
            found[member.key] = holdings[member.key].pod, member.placement.node
            starts.remove(member.key)
    assert not starts
    for key, each in engine.reservations.by_key.items():
        if each.placement and each.reason is not Reason.START:
            found[key] = holdings[key].pod, each.node
    return found


def _free(cluster, occupants):
    free = defaultdict(Counter, {name: Counter(node.allocatable) for name, node in cluster.table(Node).items()})
    for pod, node in occupants:
        for resource, amount in pod.requests:
            free[node][resource] -= amount
    return free


def _selects(term, pod):
    assert term.topology_key == HOSTNAME
    return all(pod.labels.get(each.key) in each.values for each in term.selector)


def _rules_allow(pod, node, occupants):
    neighbours = [other for other, where in occupants if where == node]
    return (
        not any(_selects(term, other) for term in pod.rules.anti_affinity for other in neighbours)
        and not any(_selects(term, pod) for other in neighbours for term in other.rules.anti_affinity)
        and all(any(_selects(term, other) for other in neighbours) for term in pod.rules.affinity)
    )


def _check_pod_index(pod_index, pods):
    def flat(index):
        return {(entry, key) for entry, holdings in index.items() for key in holdings}

    assert flat(pod_index.by_claim) == {(pod.claim_key(use), key) for key, pod in pods.items() for use in pod.volumes}
    assert flat(pod_index.by_guard) == {(term, key) for key, pod in pods.items() for term in pod.rules.anti_affinity}


def _check_workloads(engine):
    """Each waiting workload will be looked at again, and each gang's count is that of its pods."""
    for workload in engine.workloads.in_hand():
        assert all(each.workload is workload for each in workload.pod_sets)
        if workload.state is State.WAITING:
            queue, pod = engine.queue, workload.sample
            is_timed = workload.timer is not None and workload.timer.callback is not None
            is_held_back = pod.gated or pod.bad_terms or not engine.cluster.is_ours(pod)
            assert queue.is_due(workload) or queue.awaits_change(workload) or is_timed or is_held_back, workload
    counted = {uid for roll in engine.gangs.rolls.values() for uid in roll.bound}
    pods = [
        pod
        for pod in engine.cluster.pods.values()
        if pod.terms.group_size or (pod.source and pod.owner) or (pod.terms.marks and engine.gangs.of(pod))
    ]
    running = {pod.uid for pod in pods if pod.node and not (pod.finished or pod.deleting)}
    unseen = {uid for uid, each in engine.workloads.members.items() if each.stage is Stage.BOUND}
    assert running <= counted <= running | unseen, [engine.cluster.pods.get(uid, uid) for uid in running ^ counted]


def _check_pools(cluster, occupants):
    """Every volume counts once: as itself, or else as its claim's selection or our promise."""
    claims, taken, made = cluster.claims, Counter(), set()
    for volume in claims.volumes.values():
        taken[volume.storage_node] += volume.size
        claim = claims.claims.get(volume.claim_key)
        if claim and claim.uid == volume.claim_uid:
            made.add(claim.key)
    for key in (claims.claims.keys() | claims.promises.keys()) - made:
        claim, promise = claims.claims.get(key), claims.promises.get(key)
        if promise and not promise.volume:
            taken[promise.site] += promise.size
        elif claim and claim.selected_node:
            taken[claim.selected_node] += claim.spec.size
    for promise in claims.promises.values():
        assert promise.holders
        assert promise.holders <= {*occupants, "write"}
    assert claims.promised_volumes == {promise.volume for promise in claims.promises.values() if promise.volume}
    cluster.pools.refresh()
    for row, free in zip(cluster.pools.node.tolist(), cluster.pools.free.tolist(), strict=True):
        if row >= 0:
            node = cluster.nodes.records[row]
            assert free == node.storage_capacity - taken[node.name], node.name
