"""How much of each thing a pod or Job may have.

Placing costs more than in proportion to most of these, and one loop places for everyone.
"""

from collections import Counter

from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.pod_wire import Affinity, PodSpec, WirePod
from scheduler_plugin.model.selectors import LabelSelector

CONTAINERS = "containers"
RESOURCES = "kinds of resource"
VOLUMES = "volumes"
CLAIMS = "claims"
SCRATCH = "ephemeral volumes"
DEVICE_CLAIMS = "resource claims"
TOLERATIONS = "tolerations"
EXCLUSIVE = "host ports and inline disks"
POD_TERMS = "terms of pod affinity and topology spread"
NODE_REQUIREMENTS = "requirements in node selectors"
NODE_VALUES = "values in node selectors"
OTHER_VALUES = "keys and values in selectors of pods, namespaces and volumes"
METADATA = "labels and annotations"

MOST = {
    CONTAINERS: 256,
    RESOURCES: 64,
    VOLUMES: 1024,
    CLAIMS: 128,
    DEVICE_CLAIMS: 32,
    TOLERATIONS: 256,
    EXCLUSIVE: 128,
    POD_TERMS: 32,
    NODE_REQUIREMENTS: 512,
    NODE_VALUES: 10_000,
    OTHER_VALUES: 512,
    METADATA: 1024,
}
# Admission adds tolerations, volumes and more to a request that was within the limits.
MOST_STORED = {what: most + most // 8 for what, most in MOST.items()}
# Added up over the pods of a Job that start together.
MOST_TOGETHER = {
    (SCRATCH,): 10_000,
    (CLAIMS,): 50_000,
    (DEVICE_CLAIMS,): 50_000,
    (POD_TERMS, EXCLUSIVE): 5_000,
}
MOST_SCRATCH_PAIRS = 160_000  # finding nodes for the volumes of one pod takes time as the square of their number
MOST_BYTES_TOGETHER = 2**28
MOST_COMPLETIONS = 1_000_000

Sizes = dict[str, int]
_NO_AFFINITY = Affinity()


def sizes_of(pod: WirePod) -> Sizes:
    """Every pod that is read passes here, so what it does not have is not looked into."""
    spec, resources, exclusive = pod.spec, set[str](), 0
    containers = spec.containers + spec.init_containers
    for container in containers:
        resources.update(container.resources.requests, container.resources.limits)
        for port in container.ports:
            exclusive += port.host_port > 0 or spec.host_network
    if spec.resources:
        resources.update(spec.resources.requests, spec.resources.limits)
    sizes = {
        CONTAINERS: len(containers),
        RESOURCES: len(resources.union(spec.overhead) if spec.overhead else resources),
        METADATA: len(pod.metadata.labels) + len(pod.metadata.annotations),
    }
    if spec.resource_claims:
        sizes[DEVICE_CLAIMS] = len(spec.resource_claims)
    if exclusive:
        sizes[EXCLUSIVE] = exclusive
    if spec.tolerations:
        sizes[TOLERATIONS] = len(spec.tolerations)
    if spec.node_selector:
        sizes[NODE_REQUIREMENTS] = len(spec.node_selector)
    if spec.volumes:
        _count_volumes(spec, sizes)
    if spec.topology_spread_constraints or spec.affinity != _NO_AFFINITY:
        _count_terms(spec, sizes)
    return sizes


def excess(sizes: Sizes, stored: bool = False) -> str:
    """The first limit that a pod is past, or nothing."""
    limits = MOST_STORED if stored else MOST
    for what, size in sizes.items():
        if size > limits.get(what, size):
            return f"it has {size} {what}, and the limit is {limits[what]}"
    return ""


def check_together(template: WirePod, pods: int, manifest_bytes: int) -> None:
    sizes = sizes_of(template)
    totals = [
        (" and ".join(kinds), sum(sizes.get(each, 0) for each in kinds), most) for kinds, most in MOST_TOGETHER.items()
    ]
    totals.append((f"pairs of {SCRATCH}", sizes.get(SCRATCH, 0) ** 2, MOST_SCRATCH_PAIRS))
    totals.append(("bytes of manifest", manifest_bytes, MOST_BYTES_TOGETHER))
    for what, each, most in totals:
        if pods * each > most:
            raise BadInput(
                f"spec.parallelism: {pods} pods with {each} each make {pods * each} {what}, and the limit is {most}",
                "TooLarge",
            )


def _count_volumes(spec: PodSpec, sizes: Sizes) -> None:
    named = scratch = disks = values = 0
    for volume in spec.volumes:
        if volume.persistent_volume_claim:
            named += 1
        elif volume.ephemeral:
            scratch += 1
            values += _label_values(volume.ephemeral.volume_claim_template.spec.selector)
        else:
            for _ in volume.disks():
                disks += 1
    sizes |= {VOLUMES: len(spec.volumes), CLAIMS: named + scratch, SCRATCH: scratch, OTHER_VALUES: values}
    sizes[EXCLUSIVE] = sizes.get(EXCLUSIVE, 0) + disks


def _count_terms(spec: PodSpec, sizes: Sizes) -> None:
    nodes, added = spec.affinity.node_affinity, Counter[str]()
    required = nodes.required.node_selector_terms if nodes.required else ()
    for node_term in (*required, *[each.preference for each in nodes.preferred]):
        requirements = node_term.match_expressions + node_term.match_fields
        added[NODE_REQUIREMENTS] += len(requirements) or 1
        added[NODE_VALUES] += sum([len(each.values) for each in requirements])
    for side in (spec.affinity.pod_affinity, spec.affinity.pod_anti_affinity):
        for term in (*side.required, *[each.pod_affinity_term for each in side.preferred]):
            added[POD_TERMS] += 1
            added[OTHER_VALUES] += _label_values(term.label_selector) + _label_values(term.namespace_selector)
            added[OTHER_VALUES] += len(term.namespaces) + len(term.match_label_keys) + len(term.mismatch_label_keys)
    for spread in spec.topology_spread_constraints:
        added[POD_TERMS] += 1
        added[OTHER_VALUES] += _label_values(spread.label_selector) + len(spread.match_label_keys)
    for what, size in added.items():
        sizes[what] = sizes.get(what, 0) + size


def _label_values(selector: LabelSelector | None) -> int:
    if selector is None:
        return 0
    return 2 * len(selector.match_labels) + sum([1 + len(each.values) for each in selector.match_expressions])
