"""Explanations and the page's data speak of a gang, whichever dialect marks it."""

import asyncio

import pytest

from scheduler_plugin.cli.explain_report import report
from scheduler_plugin.explain.explanation import Knowledge, explain_name
from scheduler_plugin.explain.gangs import Domain
from tests.dialects.manifests import DIALECTS, coscheduling, marked
from tests.dialects.support import Site
from tests.rig.objects import RACK, job, pod, terms
from tests.status.support import explained, view_of


def both_ways(site, member):
    """As the leader explains it, and as the cluster alone does."""
    name = member["metadata"]["name"]
    return explained(view_of(site.engine), name), explain_name(Knowledge(site.engine.cluster, 0), f"default/{name}", [])


def rows(site):
    return [(each.gang, each.pods, each.reason) for each in asyncio.run(view_of(site.engine).queue(None)).workloads]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_gang_is_explained_whole_from_its_first_pods_to_its_start(dialect):
    site, (owners, members) = Site(3), DIALECTS[dialect]("train", 4)
    site.make(*owners, *members[:3])
    for found in both_ways(site, members[0]):
        assert (found.reason, found.gang.dialect) == ("WaitingForGroup", dialect)
        assert "pods: 3 waiting, of 4 needed; 1 missing" in report(found)
    site.make(members[3])
    for found in both_ways(site, members[3]):
        assert (found.reason, found.gang.waiting, found.gang.needed) == ("NoRoom", 4, 4)
        assert "room for 3" in found.message
    assert rows(site) == [(found.gang.title, 4, "NoRoom")]
    site.grow(1)
    for found in both_ways(site, members[1]):
        assert (found.state, found.gang.running, found.gang.waiting) == ("placed", 4, 0)


def test_an_unreadable_gang_is_one_row_and_says_why():
    site, (_, members) = Site(4), coscheduling("train", 3)
    site.make(*members)
    for found in both_ways(site, members[2]):
        assert (found.reason, found.gang.needed, found.gang.waiting) == ("UnreadableGroup", None, 3)
        assert found.gang.obstacle == "its PodGroup 'train' does not exist, or cannot be read"
    assert rows(site) == [("PodGroup 'train'", 3, "UnreadableGroup")]


@pytest.mark.parametrize(("label", "name", "room"), [(RACK, "large", 3), ("example.com/block", None, 0)])
def test_the_best_domain_is_named_with_its_room(label, name, room):
    site, (owners, members) = Site(0), coscheduling("train", 4)
    site.grow(2, **{RACK: "small"})
    site.grow(3, **{RACK: "large"})
    site.make(*owners, *marked(members, annotations=terms(topology_required=label)))
    for found in both_ways(site, members[0]):
        assert found.gang.domain == Domain(label, True, 4, name, room) and found.reason != "HasRoom"
        assert ("large has room for 3 of its 4 pods" if name else "no node has that label") in found.gang.summary[-1]


def test_requests_form_gangs_before_any_pod_exists_and_a_lone_pod_has_none():
    site = Site(1)
    site.send(job("wide", parallelism=3, completions=3), pod("lone", cpu="2"))
    site.send(*[pod(f"g{index}", annotations=terms(group="g", group_size=3)) for index in range(2)])
    site.run()
    wide, group, lone = (explained(view_of(site.engine), name).gang for name in ("wide", "g1", "lone"))
    assert (wide.title, wide.dialect, wide.waiting, wide.needed) == ("Job 'wide'", "job", 3, 3)
    assert (group.dialect, group.waiting, group.needed, lone) == ("annotations", 2, 3, None)
