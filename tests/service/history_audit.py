"""Judges a run by the topics and by the API server's history of objects, with no code of the product."""

import json
from collections import Counter, defaultdict
from typing import NamedTuple

from kubernetes.utils import parse_quantity

from tests.rig.devices import allocated

ANSWERS = ("placed", "rejected", "invalid", "duplicate", "cancelled", "ignored", "forwarded")


class Use(NamedTuple):
    """One state of a pod or a volume: `amount` is what it takes of `node` now."""

    node: str | None
    amount: float
    name: str = ""
    source: str = ""
    owner: str = ""
    wants_devices: bool = False


class Allocation(NamedTuple):
    """One state of a ResourceClaim. Each pool is named after its node."""

    name: str
    devices: frozenset[tuple[str, str]]
    users: frozenset[str]


def pod_state(pod):
    metadata, spec = pod["metadata"], pod["spec"]
    cores = parse_quantity(spec["containers"][0]["resources"]["requests"]["cpu"])
    return Use(
        spec.get("nodeName"),
        0 if pod["status"]["phase"] in ("Succeeded", "Failed") else float(cores),
        f"{metadata['namespace']}/{metadata['name']}",
        metadata["annotations"].get("coupled-scheduler/source", ""),
        metadata.get("ownerReferences", [metadata])[0]["uid"],
        "resourceClaims" in spec or "limits" in spec["containers"][0]["resources"],
    )


def claim_state(claim):
    devices = frozenset((each["pool"], each["device"]) for each in allocated(claim))
    users = frozenset(each["uid"] for each in claim["status"].get("reservedFor", ()))
    return Allocation(claim["metadata"]["name"], devices, users)


def volume_state(volume):
    size = parse_quantity(volume["spec"]["capacity"]["storage"]) / 2**30
    return Use(volume["metadata"]["annotations"]["coupled-scheduler/storage-node"], float(size))


def position(source):
    return "{topic}/{partition}/{offset}".format(**source)


def overfills(states, room):
    now, used = {}, Counter()
    for uid, state in states:
        if old := now.pop(uid, None):
            used[old.node] -= old.amount
        if state and state.node:
            now[uid] = state
            used[state.node] += state.amount
            if used[state.node] > room:
                yield f"{state.node} held {used[state.node]:g} of {room}"


def device_breaches(claim_states, pod_states):
    """Yields a line for each device that two claims had at once, and each pod that was bound without its own."""
    now, holders, reserved = {}, defaultdict(set), defaultdict(set)
    for uid, state in claim_states:
        before, after = now.pop(uid, frozenset()), state.devices if state else frozenset()
        for each in before - after:
            holders[each] = {holder for holder in holders[each] if holder[0] != uid}
        for each in after - before:
            holders[each].add((uid, state.name))
            if len(holders[each]) > 1:
                yield f"{'/'.join(each)} was given to {sorted(name for _, name in holders[each])} at once"
        if after:
            now[uid] = after
            for user in state.users:
                reserved[user].update(pool for pool, _ in after)
    bound = {uid: state for uid, state in pod_states if state and state.node and state.wants_devices}
    yield from (
        f"{pod.name} was bound to {pod.node} with no device there"
        for uid, pod in bound.items()
        if pod.node not in reserved[uid]
    )


def breaches(records, decisions, letters, pod_states, expired=None):
    """Yields a line for each broken promise. `records` and `expired` map each position to its value.

    An expired record may have no answer, if nothing was ever said of it and nothing of it was bound.
    """
    known, letters = {position(each["source"]) for each in decisions if each.get("source")}, Counter(letters)
    expired = expired or {}
    # A broker that is killed before it has saved its logs' start offsets shows deleted records again.
    records = {
        source: value for source, value in (records | expired).items() if source in known or source not in expired
    }
    answers, bound = defaultdict(list), defaultdict(dict)
    for decision in decisions:
        if decision["outcome"] in ANSWERS:
            answers[position(decision["source"])].append(decision)
    for uid, state in pod_states:
        if state and state.node and state.source:
            bound[state.source][uid] = state
    yield from (
        f"{source} was never sent, or expired unread" for source in (answers.keys() | bound.keys()) - records.keys()
    )
    placed, started = Counter(), Counter()
    for source, value in records.items():
        if len(answers[source]) != 1:
            yield f"{source} has {len(answers[source])} answers"
            continue
        (answer,), pods = answers[source], list(bound[source].values())
        if letters[source] != (answer["outcome"] == "invalid"):
            yield f"{source} is {answer['outcome']} and has {letters[source]} dead letters"
        if answer["outcome"] == "placed":
            manifest = json.loads(value)
            placed[answer["request"]] += 1
            started[manifest["metadata"].get("annotations", {}).get("coupled-scheduler/group")] += 1
            yield from _misreports(source, answer, pods, manifest["spec"].get("completions", 1))
        elif pods:
            yield f"{source} is {answer['outcome']} ({answer['reason']}), yet {pods[0].name} was bound"
    yield from (f"{name} was placed {count} times" for name, count in placed.items() if count > 1)
    yield from (f"{count} of the 3 pods of {group} ran" for group, count in started.items() if group and count != 3)
    yield from _unfounded([found[0] for found in answers.values() if found])


def _misreports(source, answer, pods, wanted):
    if len(pods) != wanted or len({pod.owner for pod in pods}) != 1:
        yield f"{source} ({answer['request']}) should have bound {wanted} pods once, and bound {pods}"
    if "podsOmitted" in answer:
        if answer["podsOmitted"] != len(pods):
            yield f"{source} is said to have {answer['podsOmitted']} pods, and had {len(pods)}"
        return
    said = {(each["pod"], each["node"]) for each in answer.get("pods", [answer | {"pod": answer["request"]}])}
    if not said or not said <= {(pod.name, pod.node) for pod in pods}:
        yield f"{source} is said to be at {said}, and was at {pods}"


def _unfounded(answers):
    """A request is lost, too, if it is turned away for the sake of another that never was."""
    decided = Counter(each["request"] for each in answers if each["outcome"] in ("placed", "rejected"))
    for each in answers:
        if each["reason"] in ("Duplicate", "NameInUse", "Superseded") and decided[each["request"]] <= (
            each["outcome"] == "rejected"
        ):
            yield f"{each['request']} got {each['reason']}, and no other record of it was decided"
    cancelled = Counter(each["request"] for each in answers if each["outcome"] == "cancelled")
    ended = Counter(
        each["request"] for each in answers if (each["outcome"], each["reason"]) == ("rejected", "Cancelled")
    )
    yield from (
        f"the cancels of {name} do not match its decisions" for name in (cancelled - ended) + (ended - cancelled)
    )
