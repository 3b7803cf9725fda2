"""Gangs in a history, by every dialect's marks, from dumps and from what a recording keeps."""

import json

import pytest
from pytest import approx

from tests.dialects import manifests
from tests.history.support import as_recorded, assumed, history_of, lived, node, pod, report
from tests.rig import objects


def ours(name, size):
    return [], manifests.pods(name, size, annotations=objects.terms(group=name, group_size=size))


def mpi(name, size):
    groups, members = manifests.coscheduling(name, size)
    manifests.marked(members, {"training.kubeflow.org/job-name": name, "training.kubeflow.org/job-role": "worker"})
    specs = {"Worker": {"replicas": size, "template": manifests.TEMPLATE}}
    job = manifests.owner("mpi", name, launcherCreationPolicy="WaitForWorkersReady", mpiReplicaSpecs=specs)
    groups[0]["spec"]["minMember"] += 1
    return [*groups, job], members


DIALECTS = manifests.DIALECTS | {"ours": ours, "mpi": mpi}


def sizes(tmp_path, items, **settings):
    return [len(each.members) for each in history_of(tmp_path, [node(cpu="64"), *items], **settings).workloads]


@pytest.mark.parametrize("kept", [list, as_recorded])
@pytest.mark.parametrize("has_owners", [True, False])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_gang_that_started_in_part_starts_whole_in_a_replay(tmp_path, dialect, has_owners, kept):
    owners, members = DIALECTS[dialect]("train", 3)
    members = [lived(each, 10, bound, 900) for each, bound in zip(members, (10, 10, 600), strict=True)]
    others = [pod("first", 0, 0, 600, cpu="2"), pod("after", 700, 900, 950, cpu="4")]
    found = report(tmp_path, kept([node(), *others, *owners * has_owners, *members]))
    assert found["recorded"]["meanWait"] == approx((590 + 200) / 5)
    assert found["binpack"]["meanWait"] == approx((3 * 590 + 200) / 5, abs=0.2)
    assert found["binpack"]["workloads"] == approx(found["recorded"]["workloads"], abs=0.2)
    assert assumed(found, "1 gang found")
    assert assumed(found, "no PodGroup or owner") == (bool(owners) and not has_owners)


def test_an_ignored_dialects_pods_go_one_by_one(tmp_path):
    groups, members = manifests.volcano("train", 3)
    items = groups + [lived(each, 0, 0, 50) for each in members]
    assert (sizes(tmp_path, items), sizes(tmp_path, items, ignored_dialects=["volcano"])) == ([3], [1, 1, 1])


@pytest.mark.parametrize("has_group", [True, False])
def test_each_run_under_one_name_is_a_gang_and_a_replacement_is_not(tmp_path, has_group):
    groups, members = manifests.coscheduling("nightly", 3)
    first = [lived(each, 0, 0, end) for each, end in zip(members, (40, 100, 100), strict=True)]
    second = [lived(each, 500 + index, 503, 600) for index, each in enumerate(members)]
    assert sizes(tmp_path, [*groups * has_group, *first, lived(members[0], 41, 41, 100), *second]) == [3, 1, 3]


def test_a_gang_whose_other_pods_the_history_lacks_still_starts(tmp_path):
    groups, members = manifests.volcano("train", 8)
    found = report(tmp_path, [node(), *groups, *(lived(each, 0, 0, 50) for each in members[:2])])
    assert (found["binpack"]["placed"], found["binpack"]["workloads"]["count"]) == (1, 1)


def test_pods_beyond_the_minimum_do_not_wait_for_one_another(tmp_path):
    groups, members = manifests.volcano("elastic", 5, minMember=2)
    assert sizes(tmp_path, groups + [lived(each, 0, 0, 50) for each in members]) == [2, 1, 1, 1]


def test_a_finished_jobset_is_as_large_as_it_was_at_its_start(tmp_path):
    (owner,), members = manifests.jobset("train", 4)
    owner["status"] = {"replicatedJobsStatus": [{"name": "pair", "succeeded": 1}, {"name": "single", "succeeded": 2}]}
    assert sizes(tmp_path, [owner, *(lived(each, 0, 0, 50) for each in members)]) == [4]


@pytest.mark.parametrize("has_owner", [True, False])
def test_a_later_stage_is_a_gang_of_its_own(tmp_path, has_owner):
    owners, (leader, *workers) = manifests.leader_worker_set("serve", 4, startupPolicy="LeaderReady")
    items = [*owners * has_owner, lived(leader, 0, 0), *(lived(each, 60, 60) for each in workers)]
    assert sizes(tmp_path, items) == [1, 3]


@pytest.mark.parametrize(
    "marks",
    [{manifests.KUEUE + "podset-required-topology": objects.RACK}, objects.terms(topology_required=objects.RACK)],
)
def test_a_gang_keeps_its_topology(tmp_path, marks):
    members = manifests.marked(manifests.kueue("train", 2)[1], annotations=marks)
    nodes = [node(name, "1", labels={objects.RACK: rack}) for name, rack in ("ax", "bx", "cy")]
    first = pod("first", 0, 0, 300, nodeSelector={objects.HOSTNAME: "a"})
    gang = [lived(each, 10, 300, 400, name) for each, name in zip(members, "ab", strict=True)]
    assert report(tmp_path, [*nodes, first, *gang])["binpack"]["maxWait"] == approx(290, abs=0.2)


def test_a_recording_keeps_no_annotation_that_task_groups_carry():
    groups = [{"name": "all", "minMember": 2, "annotations": {"token": "hunter2"}}]
    marked = objects.pod("one", annotations={"yunikorn.apache.org/task-groups": json.dumps(groups)})
    assert "hunter2" not in json.dumps(as_recorded([marked]))
