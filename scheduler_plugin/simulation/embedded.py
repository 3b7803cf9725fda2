"""A stand-in for the control plane that answers at once: API server, Job controller, provisioner and kubelets."""

import itertools
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from scheduler_plugin.cluster.admission import as_admitted, quota_refusal, quota_use
from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import Action, Bind, Create, Delete, Publish
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.events import Fault
from scheduler_plugin.model.decision import Decision
from scheduler_plugin.model.job import Job, WireJob, job_from_wire
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.model.selectors import selects
from scheduler_plugin.model.wire import Owner, decode
from scheduler_plugin.placement.writes import BindVolume, CreateClaim, ReleaseClaim, ReserveClaim
from scheduler_plugin.planners.eligibility import Budgets, successor
from scheduler_plugin.simulation.claim_controller import ClaimController
from scheduler_plugin.simulation.provisioner import Provisioner

UID_PREFIX = "embedded-"


@dataclass(slots=True)
class _RunningJob:
    template: Pod
    wire: WireJob
    made: int = 0
    active: int = 0


class EmbeddedCluster:
    """Carries out the engine's actions on the engine's own picture of the cluster."""

    def __init__(
        self,
        engine: Engine,
        on_decision: Callable[[Decision], None],
        on_bound: Callable[[Pod], None],
        on_other: Callable[[Action], None] = lambda _: None,
    ) -> None:
        self._engine, self._cluster = engine, engine.cluster
        self._on_decision, self._on_bound, self._on_other = on_decision, on_bound, on_other
        self._serial = itertools.count(1)
        self._provisioner = Provisioner(engine, self._new_uid)
        self._claims = ClaimController(engine, self._new_uid)
        self.jobs: dict[str, _RunningJob] = {}
        self._missing: Counter[str] = Counter()  # evicted pods that have not been made up for, by owner
        self._by_name = {pod.key: pod.uid for pod in self._cluster.pods.values()}

    def start(self, awaits_decisions: bool = False, *, may_evict: bool = False) -> None:
        """Do what the controllers would already have done for the objects in a file, and start the engine."""
        for claim in list(self._cluster.claims.claims.values()):
            self._provisioner.add_claim(claim)
        for pod in list(self._cluster.pods.values()):
            if not pod.node:
                self._provisioner.add_scratch(pod)
                self._make_claims(pod)
        self._engine.handle(events.Started(awaits_decisions, may_evict))

    def settle(self) -> None:
        """Carry out actions until they bring no more."""
        pending = deque(self._engine.take_actions())
        while pending:
            match action := pending.popleft():
                case Create():
                    self._create(action)
                case BindVolume():
                    self._provisioner.bind_volume(action)
                case ReserveClaim() | CreateClaim() | ReleaseClaim():
                    self._claims.write(action)
                case Bind():
                    self._bind(action)
                case Delete():
                    self._delete(action)
                case Publish():
                    for decision in action.decisions:
                        self._on_decision(decision)
                case _:
                    self._on_other(action)
            pending += self._engine.take_actions()

    def finish(self, uid: str) -> None:
        """The pod has run its time. It goes, with its scratch volumes."""
        if pod := self._cluster.pods.get(uid):
            job = self.jobs.get(pod.request_name) if pod.owner else None
            if job:
                status = replace(job.wire.status, succeeded=job.wire.status.succeeded + 1)
                job.wire, job.active = replace(job.wire, status=status), job.active - 1
                self._engine.observe(self._job_record(job))
            if job or pod.terms.group_size:
                self._engine.observe(replace(pod, phase="Succeeded"))  # Its gang counts that.
            self._remove(pod)
            # The quota that it leaves may be what another Job's next pod lacked.
            for each in list(self.jobs.values()) if self._cluster.quotas else [job] if job else ():
                self._make_pods(each)

    def appear(self, pod: Pod) -> None:
        """A controller or a user makes a pod."""
        self._engine.observe(pod)
        self._add(pod)

    def dry_run(self, request: Request) -> Pod | None:
        pod = as_admitted(self._cluster, request.pod)
        return replace(pod, scheduler=self._engine.settings.scheduler_name) if isinstance(pod, Pod) else None

    def may_evict(self, pod: Pod) -> bool:
        return Budgets(self._cluster).allow([pod])

    def evict(self, pod: Pod) -> Pod | None:
        """The pod goes at once. Returns its replacement, unless it has no controller or a request's Job makes that."""
        job = self.jobs.get(pod.request_name) if pod.owner else None
        self._disrupt(pod, 1)
        self._remove(pod)
        if job:
            job.active -= 1
            self._make_pods(job)
        if job or pod.owner is None:
            return None
        uid = self._new_uid()
        name = pod.name if pod.owner.kind == "StatefulSet" else f"{pod.owner.name}-{uid}"
        replacement = replace(successor(pod, ""), name=name, uid=uid, phase="Pending", ready=False)
        self.appear(replacement)
        return replacement

    def _disrupt(self, pod: Pod, change: int) -> None:
        """Keep the budgets in step as an owner's pod is evicted, or is made up for."""
        self._missing[pod.owner_key or pod.uid] += change
        for budget in list(self._cluster.budgets.values()):
            if budget.namespace == pod.namespace and selects(budget.selector, pod.labels):
                self._engine.observe(replace(budget, allowed=budget.allowed - change))

    def _new_uid(self) -> str:
        return f"{UID_PREFIX}{next(self._serial)}"

    def _create(self, action: Create) -> None:
        request, engine = action.request, self._engine
        uid = self._by_name.get(request.name, "")
        if existing := self._cluster.jobs.get(request.name) if request.kind == "Job" else self._cluster.pods.get(uid):
            engine.handle(events.Created(request, existing))
            return
        pod = as_admitted(self._cluster, request.pod)
        refusal = quota_refusal(self._cluster, [pod] * min(request.count, 1)) if isinstance(pod, Pod) else pod
        if refusal or not isinstance(pod, Pod):
            engine.handle(
                events.CreateFailed(request, Fault.NOT_NOW, f"exceeded quota: {refusal.message if refusal else ''}")
            )
            return
        pod = replace(pod, scheduler=engine.settings.scheduler_name, source=str(request.source), phase="Pending")
        if request.kind == "Job":
            self._create_job(request, pod)
            return
        volumes = tuple(
            [replace(use, selected_node=action.selected_nodes.get(use.name, use.selected_node)) for use in pod.volumes]
        )
        pod = replace(pod, uid=self._new_uid(), volumes=volumes)
        engine.handle(events.Created(request, pod))
        self._add(pod)

    def _create_job(self, request: Request, template: Pod) -> None:
        wire = decode(request.manifest, WireJob)
        namespace, name = request.name.split("/")
        metadata = replace(wire.metadata, name=name, namespace=namespace, uid=self._new_uid())
        template = replace(template, owner=Owner("Job", name, metadata.uid, True))
        job = self.jobs[request.name] = _RunningJob(template, WireJob(metadata, wire.spec))
        self._engine.observe(self._job_record(job))
        self._engine.handle(events.Created(request, self._job_record(job)))
        self._make_pods(job)

    def _job_record(self, job: _RunningJob) -> Job:
        return replace(job_from_wire(job.wire), source=job.template.source, pool=job.template.pool)

    def _make_pods(self, job: _RunningJob) -> None:
        record = self._job_record(job)
        while job.active < record.wanted and not quota_refusal(self._cluster, [job.template]):
            pod = replace(job.template, name=f"{job.template.name}-{job.made}", uid=self._new_uid())
            job.made, job.active = job.made + 1, job.active + 1
            self.appear(pod)
        if record.has_run and not (job.active or record.wanted):
            del self.jobs[record.key]
            self._engine.forget(Job, record.key)

    def _add(self, pod: Pod) -> None:
        self._by_name[pod.key] = pod.uid
        self._charge_quota(pod, -1)
        self._provisioner.add_scratch(pod)
        self._make_claims(pod)

    def _make_claims(self, pod: Pod) -> None:
        if pod.devices and pod.devices.claims and (stored := self._cluster.pods.get(pod.uid)):
            self._engine.observe(self._claims.with_claims(stored))

    def _bind(self, action: Bind) -> None:
        for binding in action.bindings:
            pod = replace(binding.pod, node=binding.node, phase="Running", ready=True, nominated_node="")
            self._engine.observe(replace(pod, started=self._engine.now))
            if self._missing[pod.owner_key]:
                self._disrupt(pod, -1)
            self._on_bound(pod)

    def _delete(self, action: Delete) -> None:
        if action.kind == "Job":
            self.jobs.pop(action.name, None)
            self._engine.forget(Job, action.name)
            pods = list(self._cluster.created_for.get(action.name, {}).values())
        else:
            pods = [self._cluster.pods[action.uid]] if action.uid in self._cluster.pods else []
        for pod in pods:
            self._remove(pod)
        self._engine.handle(events.Deleted(action.uid))

    def _remove(self, pod: Pod) -> None:
        self._by_name.pop(pod.key, None)
        self._provisioner.remove_scratch(pod)
        self._charge_quota(pod, 1)
        claims = self._claims.held_by(self._cluster.pods.get(pod.uid, pod)) if pod.devices else ()
        self._engine.forget(Pod, pod.uid)
        for key in claims:
            self._claims.pod_gone(key, pod)

    def _charge_quota(self, pod: Pod, sign: int) -> None:
        for quota in [each for each in self._cluster.quotas.values() if each.namespace == pod.namespace]:
            use = quota_use(self._cluster, pod)
            self._engine.observe(
                replace(quota, left={name: left + sign * use[name] for name, left in quota.left.items()})
            )
