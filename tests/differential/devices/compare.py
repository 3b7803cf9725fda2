"""Setting kube-scheduler's verdicts on pods with devices beside ours."""

import copy

from tests.differential import compare, ours
from tests.differential.devices.coverage import claims_in, wants_in
from tests.differential.devices.selectors import OF_GPUS

BOTH_GIVE_UP = "a selector fails on another node, where kube-scheduler gives up on the pod too unless it is pinned"
FAILING_SELECTOR = "a selector fails on a device that only one of the two searches gets to"
NEXT_ALTERNATIVE = "an alternative for all devices that cannot be met gives way to the others"


class Tally(compare.Tally):
    """An error of kube-scheduler's counts as a no."""

    def add(self, world, objects, theirs):
        names = {pod["metadata"]["name"] for pod in world.asked}
        stored, requested = ours.for_stored_pods(objects, names), ours.for_manifests(objects, world.asked)
        # What we would say without the cause of each documented difference.
        mended = ours.for_stored_pods(_with_no_failing_selector(objects), names)
        narrowed = ours.for_stored_pods(_with_no_alternative_for_all(objects), names)
        for (name, node), verdict in theirs.items():
            allowed, answers = bool(verdict), (node in stored[name], node in requested[name])
            self.answers[allowed] += 1
            if answers == (allowed, allowed):
                continue
            is_refused_by_us, is_their_error = verdict and not any(answers), verdict is None and all(answers)
            if is_refused_by_us and node in mended[name]:
                gives_up = any(theirs[name, each] is None for each in world.nodes)
                self.documented[BOTH_GIVE_UP if gives_up else FAILING_SELECTOR] += 1
            elif is_their_error and _changes(_with_no_alternative_for_all, objects, name) and node in narrowed[name]:
                self.documented[NEXT_ALTERNATIVE] += 1
            elif is_their_error and _changes(_with_no_failing_selector, objects, name) and node in mended[name]:
                self.documented[FAILING_SELECTOR] += 1
            else:
                said = f"kube-scheduler {verdict}, gate {answers[0]}, search {answers[1]}"
                self.disagreements.append(f"seed {world.seed}, {name} on {node}: {said}")


def _with_no_failing_selector(objects):
    """It is false where it failed."""
    objects, (failing,) = copy.deepcopy(objects), OF_GPUS["errors"]
    for want in wants_in(objects):
        for each in want.get("selectors", ()):
            if each["cel"]["expression"] == failing.expression:
                each["cel"]["expression"] = f"has({failing.expression.split()[0]}) && {failing.expression}"
    return objects


def _with_no_alternative_for_all(objects):
    objects = copy.deepcopy(objects)
    for request in (each for claim in claims_in(objects) for each in claim["requests"]):
        if others := [each for each in request.get("firstAvailable", ()) if each["allocationMode"] != "All"]:
            request["firstAvailable"] = others
    return objects


def _changes(edit, objects, pod_name):
    """Whether the edit touches the pod's own claims."""
    own = [each for each in objects if each["metadata"]["name"].startswith(f"{pod_name}-")]
    return edit(own) != own
