"""Random recordings: names come again, gangs are partial, and pods and nodes go at any time."""

import json
import random

import pytest

from scheduler_plugin.cli.compare import data, page, table
from tests.dialects.manifests import DIALECTS
from tests.history.support import compared, lines, lived, node, stamped
from tests.rig import objects


def random_recording(rng, cores, do_nodes_go):
    items = [stamped(node(name, cores), 0) for name in "abc"]
    items += [stamped(node("c", cores), rng.randrange(900), gone=True)] * do_nodes_go
    for _ in range(25):
        name, arrival = f"job-{rng.randrange(4)}", rng.randrange(1000)
        make = rng.choice([*DIALECTS.values(), *[lambda name, _: ([], [objects.pod(name)])] * 4])
        owners, members = make(name, 4)
        items += [stamped(each, 0) for each in owners if rng.random() < 0.7]
        for member in rng.sample(members, rng.choice([len(members), rng.randint(1, len(members))])):
            created = arrival + rng.choice([0, 0, 0, 1, 40])
            bound = rng.choice([created, created, created + rng.randrange(200), None])
            ended = None if bound is None or rng.random() < 0.1 else bound + rng.randrange(300)
            pod = lived(member, created, bound, ended, rng.choice("abc"))
            pod["metadata"]["uid"] = f"pod-{len(items)}"
            items.append(stamped(pod, max(created, bound or 0, ended or 0) + 5, gone=rng.random() < 0.5))
    return lines(items)


def rows(tmp_path, recording):
    comparison = compared(tmp_path, recording)
    assert "nan" not in table.as_text(comparison) and "nan%" not in page.as_page(comparison)
    return json.loads(data.as_json(comparison))["rows"]


@pytest.mark.parametrize("seed", range(3))
def test_with_room_for_all_every_pod_is_placed(tmp_path, seed):
    recorded, replayed = rows(tmp_path, random_recording(random.Random(seed), "100", do_nodes_go=True))
    assert replayed["placed"] == 1 and replayed["workloads"]["count"] == recorded["workloads"]["count"]


@pytest.mark.parametrize("seed", range(3))
def test_with_little_room_no_more_is_used_than_there_is(tmp_path, seed):
    _, replayed = rows(tmp_path, random_recording(random.Random(seed), "2", do_nodes_go=False))
    assert 0 < replayed["use"]["cpu"] <= 1 and 0 <= replayed["meanWait"] <= replayed["maxWait"]
