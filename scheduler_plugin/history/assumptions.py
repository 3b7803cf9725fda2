"""What a replay had to assume, in words, and why its figures may say little."""

import math

from scheduler_plugin.history.history import History
from scheduler_plugin.simulation.scorecard import BRIEF


def assumptions(history: History) -> list[str]:
    """Only those that bear on this history."""
    past, counts, nodes, workloads = history.past, history.counts, history.nodes, history.workloads
    lives = [life for each in workloads for life in each.members]
    gangs = [each for each in workloads if len(each.members) > 1]
    admitted = sum(bool(marks.kueue_pod_set or marks.kueue_queue) for life in lives if (marks := life.pod.terms.marks))
    counted = [
        (sum(life.bound < life.ended == math.inf for life in lives), "pod", "still running: taken to run to the end"),
        (
            sum(life.bound == math.inf for life in lives),
            "pod",
            "never placed: a replay may run such a pod until it was deleted, or to the end",
        ),
        (counts["hopeless"], "pod", "that no node could take: not placed in any row, and not counted in the waits"),
        (len(gangs), "gang", "found by their marks: a gang's run time counts from the bind of its last pod"),
        (
            sum(each.is_size_guessed for each in gangs),
            "gang",
            "with no PodGroup or owner in the files: such a gang is the pods that were made together",
        ),
        (nodes.came, "node", "added meanwhile: each comes at the same time in a replay, as no autoscaler is modelled"),
        (nodes.went, "node", "removed meanwhile: each closes at the same time in a replay, but its pods may finish"),
        (nodes.closed_late, "node", "cordoned or tainted: taken to be open until the last pod that this would bar"),
        (counts["on unknown nodes"], "pod", "on nodes that are not in the files: left out of every row"),
        (counts["gated"], "pod", "still gated: left out of every row"),
        (past.undated, "pod", "with no creationTimestamp: left out of every row"),
        (counts["of nodes"], "DaemonSet or static pod", "kept as recorded, and not counted in the waits"),
        (counts["of other pools"], "pod", "of another node pool: kept as recorded, and not counted in the waits"),
        (
            counts["misfits"],
            "pod",
            "with needs that no node meets now, unsupported ones, or DRA claims that are shared or not in the files: "
            "kept as recorded, and not counted in the waits",
        ),
        (counts["with devices"], "pod", "with DRA claims: devices are counted by class, whatever a claim's selectors"),
        (counts["without volumes"], "pod", "with scratch volumes, or claims that the files lack: placed without them"),
        (sum(life.is_guessed for life in lives), "pod", "with no time of bind or of end: the nearest time stands in"),
        (sum(life.was_preempted for life in lives), "pod", "preempted: replayed for only as long as each ran"),
        (admitted, "pod", "admitted by Kueue: the time that a Job was suspended before it had pods is in no row"),
        (past.vanished, "pod", "gone between two looks: taken to end at the first"),
        (len(past.gaps), "gap", f"in the recording, of {sum(past.gaps):,.0f} s in all: pods may be missing"),
        (past.broken_lines, "line", "of the recording cut short or broken: skipped"),
    ]
    said = ["Pods arrive and run as they did, whatever a replay changes. Quotas and scheduling gates are not replayed."]
    if past.recorded_from == math.inf:
        said.append(
            "A dump lacks the pods that were deleted before it, and the room that they took; `record` keeps them."
        )
    elif history.start < past.recorded_from - 60:
        said.append("Of the time before the recording began, only the pods that were still there are known.")
    if history.start > history.origin:
        said.append("A few pods are far older than the rest, so the period begins with the rest.")
    return said + [f"{count:,} {noun}{'s' * (count != 1)} {text}." for count, noun, text in counted if count]


def why_little_is_shown(history: History, longest_wait: float) -> list[str]:
    """`longest_wait` is that of the recorded pods that were placed."""
    lives = [life for each in history.workloads for life in each.members]
    causes = []
    apart = history.past.undated + sum(history.counts[why] for why in ("on unknown nodes", "gated", "misfits"))
    if apart > len(lives) / 4:
        causes.append(f"Only {len(lives):,} of {len(lives) + apart:,} pods could be replayed; the assumptions say why.")
    if all(life.bound == math.inf for life in lives):
        causes.append("No pod in the files has a node, so no run time is known.")
    elif all(life.ended == math.inf for life in lives):
        causes.append(
            "No pod in the files has ended, so no run time is known and no room is ever freed. "
            "Finished pods vanish: `coupled-scheduler record` keeps them."
        )
    if longest_wait <= BRIEF and history.timed and all(each.started < math.inf for each in history.timed):
        causes.append("Every pod that fits was placed at once, so there is no wait to shorten. Record a busier time.")
    return causes
