"""The device objects, kept in step with the inventory, the nodes' capacities and what pods are charged."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache

from msgspec.structs import replace

from scheduler_plugin.cluster.devices.accounts import Accounts, Amounts, of_class
from scheduler_plugin.cluster.devices.claims import DeviceClaims, claim_key
from scheduler_plugin.cluster.devices.inventory import Inventory
from scheduler_plugin.cluster.devices.pools import PoolId
from scheduler_plugin.cluster.devices.selections import Selections
from scheduler_plugin.cluster.nodes import Nodes
from scheduler_plugin.cluster.tables import put, put_in_group
from scheduler_plugin.model.devices.claims import ClaimTemplate, DeviceClaim, DeviceSpec
from scheduler_plugin.model.devices.slices import CLASS_PREFIX, DeviceClass, DeviceSlice, Reach, TaintRule, Unlisted
from scheduler_plugin.model.node import Node
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.resources import Requests
from scheduler_plugin.model.selectors import admits


class Devices:
    """A change leaves in `outdated_nodes` and `outdated_pods` those that the cluster must enter again."""

    def __init__(self, nodes: Nodes, pods: dict[str, Pod], is_ours: Callable[[Pod], bool]) -> None:
        self._nodes, self._pods, self._is_ours = nodes, pods, is_ours
        self.classes: dict[str, DeviceClass] = {}
        self.slices: dict[str, DeviceSlice] = {}
        self.rules: dict[str, TaintRule] = {}
        self.unlisted: dict[str, Unlisted] = {}
        self.inventory = inventory = Inventory()
        self.selections = Selections(nodes, inventory, self.classes)
        self.accounts = Accounts(inventory, self.selections, self.classes)
        self.claims = DeviceClaims(inventory, self.classes, pods)
        self.room: dict[Reach, Amounts] = {}  # what the nodes in each reach have
        self.totals: Amounts = Counter()
        self.outdated_nodes: set[str] = set()
        self.outdated_pods: dict[str, None] = {}
        self._by_pool: dict[PoolId, dict[str, DeviceSlice]] = {}
        self._added: dict[PoolId, dict[Reach, Amounts]] = {}
        self._wide: dict[Reach, None] = {}  # the reaches in `room` that are not one node
        self.waiting: dict[str, bool] = {}  # our pending pods that may use devices: whether each has been refused
        self._payers: dict[str, str] = {}  # by claim: the pod that is charged for it

    @property
    def fault(self) -> str:
        return next(iter(self.unlisted.values())).fault if self.unlisted else ""

    def backs(self, resource: str) -> bool:
        """Whether a request for this extended resource may be met with devices."""
        if resource.startswith(CLASS_PREFIX):
            return not self.unlisted and self.accounts.class_for(resource) is not None
        return resource in self.accounts.backing and self.totals[resource] > 0

    def set_slice(self, key: str, record: DeviceSlice | None) -> None:
        old = put(self.slices, key, record)
        for each, stored in ((old, None), (record, record)):
            if each:
                put_in_group(self._by_pool, (each.driver, each.pool), key, stored)
        if self.inventory.is_wasteful:
            self._rebuild()
        elif not self.unlisted:
            for pool in {(each.driver, each.pool) for each in (old, record) if each}:
                self._set_pool(pool)
            self._review_bounds()

    def set_class(self, key: str, record: DeviceClass | None) -> None:
        put(self.classes, key, record)
        self._rebuild()

    def set_rule(self, key: str, record: TaintRule | None) -> None:
        rules = [each for each in (put(self.rules, key, record), record) if each]
        for pool_id, pool in list(self.inventory.pools.items()):
            if any(rule.covers(entry.id) for entry in pool.entries.values() for rule in rules):
                self._set_pool(pool_id)
        self._review_bounds()

    def set_unlisted(self, key: str, record: Unlisted | None) -> None:
        was_usable = not self.unlisted
        put(self.unlisted, key, record)
        if was_usable != (not self.unlisted):
            self._rebuild()

    def set_template(self, key: str, record: ClaimTemplate | None) -> None:
        put(self.claims.templates, key, record)
        namespace, _, name = key.partition("/")
        for uid in self.waiting:
            pod = self._pods[uid]
            if pod.namespace == namespace and any(use.template == name for use in pod.device_claims):
                self.outdated_pods[uid] = None

    def set_claim(self, key: str, record: DeviceClaim | None) -> bool:
        """Returns whether that may let a waiting pod in."""
        old = self.claims.set_claim(key, record)
        for each in (old, record):
            if each and each.is_extended and each.owner and each.owner.uid in self._pods:
                self.outdated_pods[each.owner.uid] = None
        if payer := self._find_payer(key):
            self.outdated_pods[payer] = None
        may_be_shared = bool(record and not (record.owner and record.owner.kind == "Pod"))
        if old is None:
            return may_be_shared or key in self.claims.users
        if record is None or old.uid != record.uid or len(record.consumers) < len(old.consumers):
            return True
        return old.allocation != record.allocation and (record.allocation is None or may_be_shared)

    def set_pod(self, old: Pod | None, pod: Pod | None, uid: str) -> Pod | None:
        """Returns the pod with its devices among its requests."""
        if not (self.classes or (pod and pod.device_claims) or (old and old.device_claims)):
            return pod and self.charged(pod)
        if old and (pod is None or pod.finished):
            self.claims.pod_ended(old)
        is_refused = self.waiting.pop(uid, False)
        if pod and self._waits(pod):
            self.waiting[uid] = is_refused
        before = self._named(old) if old and not old.finished else []
        after = self._named(pod) if pod and not pod.finished else []
        for key in {*before} ^ {*after}:
            put_in_group(self.claims.users, key, uid, key in after or None)
            self._find_payer(key)
        self.outdated_pods.pop(uid, None)
        return pod and self.charged(pod)

    def charged(self, pod: Pod) -> Pod:
        """The pod with its devices among its requests: those that it has, or else the least that it can get."""
        uses = pod.devices
        if uses is None or not (self.classes or uses.charge):
            return pod
        own = Counter(dict(pod.requests))
        own.subtract(dict(uses.charge))
        charge = self._charge(pod, +own)
        if (entered := tuple(sorted(item for item in charge.items() if item[1]))) == uses.charge:
            return pod
        own.update(charge)
        return replace(pod, requests=as_requests(own), devices=replace(uses, charge=entered))

    def room_of(self, node: Node) -> Amounts:
        room = Counter(self.room.get(node.name, ()))
        for reach in self._wide:
            if not isinstance(reach, str) and admits(reach, node.name, node.labels):
                room.update(self.room[reach])
        return room

    def counted_again(self) -> Amounts:
        """How much more the pool's nodes have between them than there is, as several reach one device."""
        surplus: Amounts = Counter()
        for reach in self._wide:
            if not isinstance(reach, str) and (count := int((self._nodes.admitted(reach) & self._nodes.ours).sum())):
                surplus.update({name: amount * (count - 1) for name, amount in self.room[reach].items()})
        return surplus

    def _waits(self, pod: Pod) -> bool:
        return bool(self.classes or pod.device_claims) and not (pod.node or pod.finished) and self._is_ours(pod)

    def _named(self, pod: Pod) -> list[str]:
        return [key for use in pod.device_claims if (key := claim_key(pod, use))]

    def _charge(self, pod: Pod, own: Amounts) -> Amounts:
        claims, accounts, charge = self.claims, self.accounts, Counter[str]()
        is_waiting = not pod.uid or pod.uid in self.waiting
        for key in dict.fromkeys(self._named(pod)):
            if (claim := claims.claims.get(key)) and pod.uid and self._payers.get(key) == pod.uid:
                if claim.allocation:
                    charge.update(accounts.taken(claim.allocation.grants))
                elif is_waiting:
                    charge.update(accounts.least(claim.spec))
        for use in pod.device_claims if is_waiting else ():
            is_to_come = use.template and (made := claim_key(pod, use)) != "" and made not in claims.claims
            if is_to_come and (template := claims.templates.get(f"{pod.namespace}/{use.template}")):
                charge.update(accounts.least(template.spec))
        extended = claims.claims.get(claims.extended_of(pod))
        if extended and extended.allocation:
            asked = Counter({name: amount for name, amount in own.items() if name in accounts.backing})
            charge.update(accounts.taken(extended.allocation.grants) - asked)
        # No node advertises a class's own resource, so the devices take its place.
        for name, amount in own.items():
            if name.startswith(CLASS_PREFIX) and self.backs(name) and (device_class := accounts.class_for(name)):
                charge[name] -= amount
                if is_waiting and not (extended and extended.allocation):
                    charge.update(accounts.least(DeviceSpec(((of_class(device_class, amount),),))))
        return charge

    def _find_payer(self, key: str) -> str:
        """A shared claim is charged to its first consumer. While several pods wait for one, none is charged."""
        claim, users = self.claims.claims.get(key), self.claims.users.get(key, {})
        payer = next((each.uid for each in claim.consumers if each.uid in users), "") if claim else ""
        payer = payer or (next(iter(users)) if len(users) == 1 else "")
        if (old := put(self._payers, key, payer or None)) != (payer or None):
            self.outdated_pods |= dict.fromkeys(filter(None, (old, payer)))
        return payer

    def _rebuild(self) -> None:
        self.inventory.clear()
        self.accounts.read_classes()
        for pool in list(self._added):
            self._add_room(self._added.pop(pool), -1)
        for pool in () if self.unlisted else self._by_pool:
            self._set_pool(pool)
        self.accounts.forget_bounds()
        users = [pod for pod in self._pods.values() if pod.devices]
        self.waiting = {pod.uid: self.waiting.get(pod.uid, False) for pod in users if self._waits(pod)}
        self.outdated_pods |= {pod.uid: None for pod in users}

    def _set_pool(self, key: PoolId) -> None:
        pool = self.inventory.set_pool(key, self._by_pool.get(key, {}).values(), self.rules.values())
        before, added = self._added.pop(key, {}), self.accounts.enter(pool) if pool else {}
        if added:
            self._added[key] = added
        if before != added:
            self._add_room(before, -1)
            self._add_room(added, 1)
        for name in self.claims.by_pool.get(key, ()):
            claim = self.claims.claims[name]
            if uid := claim.owner.uid if claim.is_extended and claim.owner else self._payers.get(name):
                self.outdated_pods[uid] = None

    def _add_room(self, added: dict[Reach, Amounts], sign: int) -> None:
        for reach, amounts in added.items():
            for total in (self.totals, room := self.room.setdefault(reach, Counter())):
                total.update({name: sign * amount for name, amount in amounts.items()})
            if isinstance(reach, str):
                self.outdated_nodes.add(reach)
            else:
                self._wide[reach] = None
                self.outdated_nodes.update(self._nodes.rows)
            if not any(room.values()):
                del self.room[reach]
                self._wide.pop(reach, None)

    def _review_bounds(self) -> None:
        if not self.waiting:
            self.accounts.forget_bounds()
        elif self.accounts.have_bounds_changed():
            self.outdated_pods |= dict.fromkeys(self.waiting)


def as_requests(amounts: Amounts) -> Requests:
    return _shared(tuple(sorted((+amounts).items())))


@lru_cache(maxsize=4096)
def _shared(requests: Requests) -> Requests:
    return requests
