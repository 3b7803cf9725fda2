import copy
import json
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler_plugin.model.documents import single_document
from scheduler_plugin.model.errors import BadInput
from scheduler_plugin.model.permissions import Permissions
from scheduler_plugin.model.pod import read_pod
from scheduler_plugin.model.request import manifest_to_create, read_request, request_name
from scheduler_plugin.model.source import Source
from tests.rig.objects import SELECTED_NODE, job, pod, scratch, terms

SOURCE = Source("requests", 2, 41)


def test_a_generated_name_comes_from_the_position_and_fits_a_job():
    manifest = job("unused") | {"metadata": {"generateName": "x" * 80}}
    assert read_request(manifest, SOURCE).name == f"default/{'x' * 59}2-41"
    assert request_name("unreadable", SOURCE) == "requests/2/41"


def test_the_digest_ignores_key_order_and_nothing_else():
    manifest = pod("a")
    reordered = single_document(json.dumps(dict(reversed(manifest.items()))).encode())
    assert read_request(reordered, SOURCE).digest == read_request(manifest, SOURCE).digest
    assert read_request(pod("a", cpu="2"), SOURCE).digest != read_request(manifest, SOURCE).digest


def test_a_job_counts_the_pods_that_start_together_and_hands_them_its_terms():
    manifest = job("train", parallelism=8, completions=3)
    manifest["metadata"]["annotations"] = terms(value=7, max_wait="1m30s")
    request = read_request(manifest, SOURCE)
    assert (request.count, request.pod.terms.value, request.pod.terms.max_wait) == (3, 7, 90)
    template = manifest_to_create(request, "ours", {})["spec"]["template"]
    assert template["metadata"]["annotations"]["coupled-scheduler/value"] == "7"
    assert template["spec"]["schedulerName"] == "ours"


def test_only_a_job_that_works_through_plain_completions_is_divisible():
    specs = [{"completions": 9}, {"completions": 9, "completionMode": "Indexed"}, {"completions": 2}, {}]
    manifests = [*(job("j", parallelism=2, **spec) for spec in specs), pod("p")]
    assert [read_request(each, SOURCE).is_divisible for each in manifests] == [True, False, False, False, False]


@pytest.mark.parametrize("on_template", [False, True])
def test_a_job_may_say_how_few_of_its_pods_may_start(on_template):
    manifest = job("train", parallelism=8)
    holder = manifest["spec"]["template"] if on_template else manifest
    holder.setdefault("metadata", {})["annotations"] = terms(group_size=6)
    request = read_request(manifest, SOURCE)
    assert (request.count, request.pod.terms.group, request.pod.terms.group_size) == (8, "", 6)

    made = manifest_to_create(request, "ours", {})["spec"]["template"]
    for kind, size in (("Job", 6), ("ReplicaSet", 0)):
        made["metadata"]["ownerReferences"] = [{"kind": kind, "name": "train", "controller": True}]
        stored = read_pod(made)
        assert (stored.terms.group, stored.terms.group_size, bool(stored.bad_terms)) == ("", size, not size)

    for field in ("completions", "parallelism"):
        manifest["spec"][field] = 5
        with pytest.raises(BadInput, match=f"group-size is 6, above spec.{field} of 5"):
            read_request(manifest, SOURCE)


def test_what_is_created_is_marked_and_addressed_and_a_copy_is_not_ours():
    manifest = pod("a", volumes=[scratch("1Gi", "net")]) | {"status": {"phase": "Failed"}}
    manifest["metadata"] |= {"uid": "old", "resourceVersion": "7", "finalizers": ["example.com/hold"]}
    manifest["metadata"]["ownerReferences"] = [{"kind": "Job", "name": "its-job", "uid": "1", "controller": True}]
    assert read_request(manifest, SOURCE).pod.request_name == "default/a"
    created = manifest_to_create(read_request(manifest, SOURCE), "ours", {"data": "store"})
    assert "status" not in created
    assert set(created["metadata"]) == {"name", "namespace", "annotations"}
    assert created["spec"]["volumes"][0]["ephemeral"]["volumeClaimTemplate"]["metadata"]["annotations"] == {
        SELECTED_NODE: "store"
    }
    assert read_pod(created).source == "requests/2/41"
    created["metadata"]["name"] = "a-copy"
    assert read_pod(created).source == ""


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (pod("a", annotations={"coupled-scheduler/max_wait": "1s"}), "did you mean coupled-scheduler/max-wait"),
        (pod("a", annotations={"coupled-schedular/value": "1"}), "did you mean coupled-scheduler/value"),
        (pod("a", annotations=terms(value="nan")), r"annotations\[coupled-scheduler/value\]: 'nan' is not a number"),
        (pod("a", annotations=terms(max_wait="soon")), "'soon' is not a duration"),
        (pod("a", annotations=terms(group="g")), "group and group-size go together"),
        (pod("a", annotations=terms(group_size=2)), "group and group-size go together"),
        (pod("a", cpu="1K"), "container 'main': resources.requests.cpu: '1K' is not a quantity"),
        (pod("a", memory="-1"), "negative"),
        (pod("Upper"), "metadata.name: 'default/Upper'"),
        (pod("a", containers=[]), "spec.containers"),
        (pod("a", containers="main"), "spec.containers: expected array, got str"),
        (pod("a", resourceClaims=[{"name": "gpu"}]), "needs one of resourceClaimName and"),
        (job("a", parallelism=-1), "spec.parallelism"),
        (job("a", parallelism=10**6), "at most 10000 pods"),
        (job("a") | {"apiVersion": "batch.volcano.sh/v1alpha1"}, "is not a v1 Pod or a batch/v1 Job"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_manifest_names_the_field_and_the_cause(manifest, message):
    with pytest.raises(BadInput, match=message):
        read_request(manifest, SOURCE)


def test_pods_share_equal_labels_without_interning_them():
    first, second = (read_pod(json.dumps(pod(name, labels={"run": "run 8f1c"})).encode()) for name in "ab")
    assert first.labels["run"] is second.labels["run"]
    assert sys.intern("".join(first.labels["run"])) is not first.labels["run"]


def paths(value, path=()):
    yield path
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, child in children:
        yield from paths(child, (*path, key))


FULL = pod(
    "a",
    labels={"a": "b"},
    annotations=terms(value=1),
    volumes=[scratch("1Gi", "net")],
    serviceAccountName="default",
    priorityClassName="low",
    initContainers=[
        {"name": "init", "securityContext": {"capabilities": {"add": []}, "seccompProfile": {"type": "x"}}}
    ],
)
FULL_JOB = job("a", template={key: FULL[key] for key in ("metadata", "spec")})
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["name", "type", "x"]), inner),
    max_leaves=3,
)


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(st.sampled_from([(each, path) for each in (FULL, FULL_JOB) for path in paths(each) if path]), ANYTHING)
def test_any_value_anywhere_is_read_or_refused(place, value):
    manifest, path = copy.deepcopy(place[0]), place[1]
    holder = manifest
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    try:
        request = read_request(single_document(json.dumps(manifest).encode()), SOURCE, Permissions())
    except BadInput as error:
        assert str(error)
    else:
        selected = {use.name: "store" for use in request.pod.volumes if use.template}
        assert manifest_to_create(request, "ours", selected)["metadata"]["annotations"]["coupled-scheduler/source"]
