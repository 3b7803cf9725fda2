"""What runs beside the slots: the rebalancer plans in another process, and all evictions are sent from here."""

import asyncio
from dataclasses import replace
from functools import partial

import structlog

from scheduler_plugin import kube
from scheduler_plugin.engine import events
from scheduler_plugin.engine.actions import DryRun, Evict, MakePlan
from scheduler_plugin.kube import ApiError, Outcome, Ref
from scheduler_plugin.kube.creation import kind_path
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.kinds import KINDS
from scheduler_plugin.model.pod import Pod
from scheduler_plugin.model.request import Request
from scheduler_plugin.planners.jobs import Tolerance, evictions_by_job, read_tolerances, why_jobs_object
from scheduler_plugin.planners.process import PlannerFailed, plan_elsewhere
from scheduler_plugin.planners.rebalance import plan_pass
from scheduler_plugin.planners.rebalance_plan import Plan, Situation
from scheduler_plugin.service.admission import NotAdmitted, as_admitted
from scheduler_plugin.service.service import Service

_PAUSE = 1.0
_ATTEMPTS = 60  # to finish a step of which some pods have been evicted
_MOST_LOGGED = 100
_TIME_TO_LIST, _JOBS_A_TURN = 30.0, 200

log = structlog.get_logger(__name__)


async def keep_rebalancing(service: Service) -> None:
    if service.settings.rebalance.mode == "off" and not service.settings.preemption:
        return
    while not service.engine.started:
        await asyncio.sleep(0.1)
    try:
        async with asyncio.TaskGroup() as tasks:
            rebalancer = _Rebalancer(service)
            while True:
                tasks.create_task(rebalancer.carry_out(await service.executor.rebalancing.get()))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


class _Rebalancer:
    def __init__(self, service: Service) -> None:
        self._service, self._settings = service, service.settings.rebalance
        # A dry run has started without the Lease.
        self._applies = self._settings.mode == "apply" and service.lease.is_leader()
        if self._settings.mode != "off":
            service.poke().handle(events.RebalancingStarted(self._applies))

    async def carry_out(self, action: MakePlan | DryRun | Evict) -> None:
        match action:
            case MakePlan():
                await self._plan(action.situation)
            case DryRun():
                await self._dry_run(action.request)
            case Evict():
                await self._evict(action)

    async def _plan(self, situation: Situation) -> None:
        service, plan, situation = self._service, None, replace(situation, jobs=await self._jobs())
        planner = partial(plan_pass, settings=self._settings, situation=situation, seed=service.settings.seed)
        try:
            plan = await plan_elsewhere(service.engine.cluster, planner, self._settings.time_limit)
        except PlannerFailed as error:
            log.error("the rebalancer made no plan", cause=str(error))
        else:
            self._show(plan, situation)
        service.poke().handle(events.Planned(plan if service.may_change_cluster else None))

    async def _jobs(self) -> dict[str, Tolerance]:
        """Without them the plan may hold moves that `_may_begin` then refuses."""
        cluster, tolerances = self._service.engine.cluster, dict[str, Tolerance]()
        if not any(pod.owner and pod.owner.kind == "Job" and cluster.is_ours(pod) for pod in cluster.pods.values()):
            return tolerances
        try:
            async with asyncio.timeout(_TIME_TO_LIST):
                jobs = await kube.list_all(self._service.api, KINDS["Job"].path)
            for first in range(0, len(jobs), _JOBS_A_TURN):
                tolerances |= read_tolerances(jobs[first : first + _JOBS_A_TURN])
                await asyncio.sleep(0)
        except (ApiError, BadInput, TimeoutError) as error:
            log.warning("planning without the Jobs' limits", cause=str(error) or "listing them took too long")
        return tolerances

    def _show(self, plan: Plan, situation: Situation) -> None:
        document = plan.document()
        if not situation.only_waiting:
            self._service.rebalance_plan = document
        lists = {name: document[name] for name in ("moves", "evictions", "admissions", "defragmentation")}
        summary = document | {name: len(entries) for name, entries in lists.items()}
        done = {"so_far": dict(+self._service.engine.moves.counts)} if self._applies else {}
        event = "planned for waiting work" if situation.only_waiting else "rebalancing plan"
        log.info(event, applied=self._applies, **summary, **done)
        for goal in document["defragmentation"]:
            log.info("defragmentation", applied=self._applies, **goal | {"nodes": len(goal["nodes"])})
        if not self._applies:
            for event, name in (("would move", "moves"), ("would preempt", "evictions")):
                for entry in lists[name][:_MOST_LOGGED]:
                    log.info(event, **entry)

    async def _evict(self, order: Evict) -> None:
        may_go, has_begun = await self._may_begin(order), False
        for pod in order.pods:
            is_evicted = may_go and await self._evict_one(pod, insist=has_begun)
            has_begun |= is_evicted
            may_go &= has_begun
            if is_evicted:
                self._announce(pod, order)
            self._service.poke().handle(events.EvictionAnswered(pod.uid, is_evicted))

    async def _may_begin(self, order: Evict) -> bool:
        api = self._service.api
        if not self._service.may_change_cluster:
            return False
        moved = [pod for pod in order.pods if pod.uid in order.moves]
        try:
            for name in evictions_by_job(moved):
                found = await api.get(kind_path("Job", *name.split("/")))
                if risk := why_jobs_object(read_tolerances([found]), moved) if found else "of a Job that is gone":
                    log.info("not moving a Job's pods, as it might fail", job=name, cause=f"they are {risk}")
                    return False
            for pod in order.pods if len(order.pods) > 1 else ():
                if await kube.evict(api, Ref.of(pod), dry_run=True) is not Outcome.DONE:
                    log.info("not evicting now", pod=pod.key, cause="a trial was refused")
                    return False
        except ApiError as error:
            log.warning("cannot evict", pod=order.pods[0].key, cause=str(error))
            return False
        return True

    async def _dry_run(self, request: Request) -> None:
        service, pod = self._service, None
        try:
            if service.may_change_cluster:
                pod = await as_admitted(service.api, request, service.settings.scheduler_name)
        except NotAdmitted as refusal:
            log.info("not evicting for a request that was refused", request=request.name, cause=refusal.message)
            service.poke().handle(events.RefusedByServer(request, refusal.fault, refusal.message))
        service.poke().handle(events.DryRunAnswered(request, pod))

    async def _evict_one(self, pod: Pod, insist: bool) -> bool:
        """A budget's refusal means not now. Nothing is ever deleted instead."""
        for _ in range(_ATTEMPTS):
            try:
                outcome = await kube.through_outage(lambda: kube.evict(self._service.api, Ref.of(pod)))
            except ApiError as error:
                log.warning("cannot evict", pod=pod.key, cause=str(error))
                return False
            if outcome in (Outcome.DONE, Outcome.GONE):
                return True
            if not insist:
                log.info("not evicting now", pod=pod.key, cause=outcome.value)
                return False
            await asyncio.sleep(_PAUSE)
        return False

    def _announce(self, pod: Pod, order: Evict) -> None:
        eviction = self._service.engine.evictions.of(pod.uid)
        assert eviction is not None
        reason, message = eviction.causes[pod.uid]
        if move := order.moves.get(pod.uid):
            log.info("moving", pod=pod.key, source=pod.node, node=move.node, volumes=move.volumes, gain=move.gain)
        else:
            log.info("preempting", pod=pod.key, node=pod.node, reason=reason)
        if self._service.settings.events:
            self._service.executor.notes.event(Ref.of(pod), reason, message, action="Evicting")
