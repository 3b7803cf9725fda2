"""Copies of a pod share their options and one scan. The outcome is that of placing each by itself."""

import random

import pytest

from scheduler_plugin.cluster.refusal import Refusal
from scheduler_plugin.placement.offers import Offers, Want
from tests.cluster.support import at, cluster_of, is_placed, placer_of, read
from tests.rig.objects import HOSTNAME, claim, node, pod, scratch, storage_class, storage_node, terms

GPU = "nvidia.com/gpu"


def random_cluster(dice):
    found = [storage_class("net", reach=dice.choice(["node", "rack", "zone", "cluster"]))]
    for number in range(dice.choice([40, 1500])):
        rack = number // 5 % 40
        place, kind = at(f"z{rack % 2}", f"r{rack}"), dice.random()
        if kind < 0.1:
            found.append(storage_node(f"n{number}", f"{dice.randint(20, 90)}Gi", place))
        else:
            own = terms(storage_capacity="30Gi") if kind > 0.9 else None
            found.append(node(f"n{number}", "16", "64Gi", place, own, {GPU: "4"} if kind < 0.4 else None))
    return found


def random_pods(dice, wave):
    found = []
    for app in range(8):
        volumes = [scratch(f"{dice.randint(1, 12)}Gi", "net")] if dice.random() < 0.6 else []
        cpu, gpus, namespace = str(dice.randint(1, 9)), dice.choice([0, 0, 1, 2]), dice.choice(["default", "capped"])
        worth = terms(value=dice.choice([1, 3, 30]), io_weight=dice.choice([0.1, 0.9]))
        for number in range(dice.randint(1, 14)):
            each = pod(f"w{wave}-a{app}-{number}", cpu, "4Gi", namespace, annotations=worth, volumes=volumes)
            each["spec"]["containers"][0]["resources"]["requests"] |= {GPU: str(gpus)} if gpus else {}
            found.append(read(each))
    dice.shuffle(found)
    return found


def outcomes(seed):
    dice = random.Random(seed)
    cluster = cluster_of(*random_cluster(dice), tenants={"capped": {"maximum": {"cpu": 90}}})
    placer = placer_of(cluster, "adaptive")
    found = [
        answer
        for wave in range(5)
        for answer in placer.each([Want(each.name, each) for each in random_pods(dice, wave)], 60.0 * wave)
    ]
    return found, cluster.ledger.free.tolist(), cluster.ledger.starts.tolist(), cluster.pools.free.tolist()


def test_copies_get_the_places_and_refusals_that_they_would_get_singly(monkeypatch):
    together = [outcomes(seed) for seed in range(12)]
    monkeypatch.setattr(Offers, "asks", lambda self, wants: {self.ask(want): want for want in wants})
    for seed, expected in enumerate(together):
        assert outcomes(seed) == expected, seed
    reasons = {getattr(answer, "reason", "placed") for answers, *_ in together for answer in answers}
    assert reasons >= {"placed", "PricedOut", "TenantLimit"}


def test_only_copies_share_an_ask():
    cluster = cluster_of(node("n"), storage_class("net"))
    alike = {"volumes": [scratch("1Gi", "net")]}
    pods = [pod("a", **alike), pod("b", **alike), pod("c"), pod("d", annotations=terms(value=9), **alike)]
    asks = list(Offers(cluster, None, "").asks([Want(str(at), read(each)) for at, each in enumerate(pods)]))
    assert [each.copy_of for each in asks] == [None, asks[0], None, None]


def place(cluster, *pods):
    return placer_of(cluster, "adaptive").each([Want(str(at), read(each)) for at, each in enumerate(pods)], 0.0)


def test_a_copy_whose_claim_has_its_name_taken_is_refused_alone():
    cluster = cluster_of(node("n"), storage_class("net"), claim("b-data", "1Gi", "net"))
    first, second, third = place(cluster, *(pod(name, volumes=[scratch("1Gi", "net")]) for name in "abc"))
    assert is_placed(first)
    assert is_placed(third)
    assert second.reason == "ClaimInUse"
    assert cluster.claims.promises.keys() == {"default/a-data", "default/c-data"}


@pytest.mark.parametrize("is_shunned_first", [True, False])
def test_a_copy_with_a_label_that_another_pod_shuns_is_kept_away_alone(is_shunned_first):
    term = {"topologyKey": HOSTNAME, "labelSelector": {"matchLabels": {"app": "noisy"}}}
    apart = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}
    guard = pod("guard", annotations=terms(value=100), affinity=apart)
    copies = [pod("noisy", labels={"app": "noisy"}), pod("quiet")][:: 1 if is_shunned_first else -1]
    _, *answers = place(cluster_of(node("n")), guard, *copies)
    assert [isinstance(each, Refusal) for each in answers] == [is_shunned_first, not is_shunned_first]
