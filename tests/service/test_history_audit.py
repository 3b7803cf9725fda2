from tests.service.history_audit import Allocation, Use, breaches, device_breaches

GPU = frozenset({("worker", "gpu-0")})
FIRST, SECOND = (Allocation(name, GPU, frozenset({f"pod-{name}"})) for name in "ab")


def test_a_device_may_pass_from_claim_to_claim_but_not_be_in_two():
    for freed in (None, Allocation("a", frozenset(), frozenset())):
        assert list(device_breaches([("a", FIRST), ("a", freed), ("b", SECOND)], [])) == []
        assert list(device_breaches([("a", FIRST), ("b", SECOND), ("a", freed)], [])) == [
            "worker/gpu-0 was given to ['a', 'b'] at once"
        ]


def test_a_pod_needs_a_claim_of_its_own_on_its_node():
    def count(uid, node):
        return len(list(device_breaches([("a", FIRST)], [(uid, Use(node, 1, wants_devices=True))])))

    assert [count("pod-a", "worker"), count("pod-a", "other"), count("pod-b", "worker")] == [0, 1, 1]


def test_a_record_needs_an_answer_unless_it_expired_unread():
    records, source = {"requests/0/7": b"{}"}, {"topic": "requests", "partition": 0, "offset": 7}
    notice = {"outcome": "waiting", "source": source}
    assert list(breaches(records, [], [], [])) == ["requests/0/7 has 0 answers"]
    for shown in (records, {}):
        assert list(breaches(shown, [], [], [], expired=records)) == []
        assert list(breaches(shown, [notice], [], [], expired=records)) == ["requests/0/7 has 0 answers"]
