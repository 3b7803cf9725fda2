"""Dumps and recordings as people save them give the same result, or a message that names the cause."""

import gzip
import json

import pytest
import yaml

from benchmarks import made_up_history
from scheduler_plugin.history import files
from scheduler_plugin.model.errors import BadInput
from tests.history.support import assumed, dump, history_of, lines, mark, node, pod, report, stamped

ITEMS = list(made_up_history.objects(2, 14, 3))
ITEMS[0]["metadata"]["annotations"] = {"owner": "Zoë \U0001f600"}
PODS = [each for each in ITEMS if each["kind"] == "Pod"]
OTHERS = [each for each in ITEMS if each["kind"] != "Pod"]
BARE = [{key: part for key, part in each.items() if key not in ("kind", "apiVersion")} for each in PODS]
JSON = json.dumps(json.loads(dump(ITEMS)), indent=4, ensure_ascii=False)
YAML = yaml.safe_dump(json.loads(JSON), allow_unicode=True)
RECORDING = [stamped(node(), 0), mark(0, "nodes"), mark(0, "pods")]
RECORDING += [stamped(pod(f"p{n}", 10 * n, 11 * n, 11 * n + 5), 11 * n + 5) for n in range(6)]

FORMS = {
    "PowerShell": [JSON.replace("\n", "\r\n").encode("utf-16")],
    "UTF-16 with no mark": [JSON.encode("utf-16-le")],
    "UTF-8 with a mark": [JSON.encode("utf-8-sig")],
    "one line": [json.dumps(json.loads(JSON))],
    "JSON Lines": [lines(ITEMS)],
    "an array": [json.dumps(ITEMS)],
    "gzip": [gzip.compress(JSON.encode())],
    "YAML": [YAML],
    "YAML from PowerShell": [YAML.replace("\n", "\r\n").encode("utf-16")],
    "YAML documents": [yaml.safe_dump_all(json.loads(json.dumps(ITEMS)))],
    "two YAML lists": ["---\n".join(yaml.safe_dump(json.loads(dump(each))) for each in (PODS, OTHERS))],
    "several files": [PODS[:5], OTHERS, PODS[5:]],
    "files that overlap": [ITEMS, ITEMS],
    "appended dumps": [dump(PODS) + "\n" + dump(OTHERS)],
    "the server's list": [OTHERS, json.dumps({"kind": "PodList", "apiVersion": "v1", "items": BARE})],
    "the server's list, sorted": [OTHERS, json.dumps({"apiVersion": "v1", "items": BARE, "kind": "PodList"})],
}


@pytest.fixture(params=["whole", "in pieces"], autouse=True)
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(files, "PIECE", 1001)
        monkeypatch.setattr(files, "YAML_PIECE", 1001)


@pytest.mark.parametrize("form", FORMS)
def test_a_dump_in_any_form_gives_the_same_trace(tmp_path, form):
    assert history_of(tmp_path, *FORMS[form]).trace == history_of(tmp_path, JSON).trace


@pytest.mark.parametrize(
    "whole", [JSON.encode(), JSON.encode("utf-16"), YAML.encode(), gzip.compress(JSON.encode())], ids=len
)
def test_a_dump_that_is_cut_short_anywhere_is_refused(tmp_path, whole):
    for length in range(len(whole) // 9, len(whole) - 12, len(whole) // 23 | 1):
        with pytest.raises(BadInput, match=r"part-0\.json: .*cut short"):
            history_of(tmp_path, whole[:length])


@pytest.mark.parametrize(
    ("text", "good", "bad", "cause"),
    [
        (JSON, '"phase": ', '"phase" ', "broken JSON"),
        (JSON, "}", "]", "broken JSON"),
        (YAML, "    phase: ", "\tphase: ", "broken YAML"),
        (JSON, '"phase": "', '"phase": "\udce9', "not valid UTF-8"),
    ],
    ids=["JSON", "at the end", "YAML", "encoding"],
)
def test_an_error_names_its_line(tmp_path, text, good, bad, cause):
    before, _, after = text.rpartition(good)
    with pytest.raises(BadInput, match=rf"part-0\.json: line {before.count(chr(10)) + 1}\b.*{cause}"):
        history_of(tmp_path, (before + bad + after).encode(errors="surrogateescape"))


@pytest.mark.parametrize("time", ["03/02/2026 08:00:00", "9999-12-31T23:59:59Z"])
def test_a_bad_time_is_named_with_its_place(tmp_path, time):
    late = pod("late", 0)
    late["metadata"]["creationTimestamp"] = time
    with pytest.raises(BadInput, match=rf"part-0\.json, document 1, item 2: '{time}' is (not a time|too far)"):
        history_of(tmp_path, [node(), late])


@pytest.mark.parametrize(
    "contents",
    [
        [lines(RECORDING).replace("\n", "\r\n").encode("utf-16")],
        [gzip.compress(lines(RECORDING).encode())],
        ["\n".join(json.dumps(each, indent=2) for each in RECORDING)],
        [json.dumps(RECORDING)],
        [RECORDING],
        [yaml.safe_dump_all(RECORDING)],
        [lines(RECORDING[5:]), lines(RECORDING[:5])],
    ],
    ids=["PowerShell", "gzip", "indented", "an array", "a List", "YAML", "several files"],
)
def test_a_recording_in_any_form_gives_the_same_trace(tmp_path, contents):
    assert history_of(tmp_path, *contents).trace == history_of(tmp_path, lines(RECORDING)).trace


def test_a_recording_loses_only_the_line_that_was_cut(tmp_path):
    start, cut, rest = lines(RECORDING[:-2]), lines(RECORDING[-2:-1]), lines(RECORDING[-1:])
    at_the_end, within = (history_of(tmp_path, each).trace for each in (start, start + rest))
    for length in range(1, len(cut) - 1, 13):
        assert history_of(tmp_path, start + cut[:length]).trace == at_the_end
        assert history_of(tmp_path, (start + cut[:length]).encode("utf-16")[:-1]).trace == at_the_end
        assert history_of(tmp_path, f"{start}{cut[:length]}\n{rest}").trace == within
        assert history_of(tmp_path, start + cut[:length] + rest).trace == within
        assert history_of(tmp_path, cut[length:] + start + rest).trace == within
    assert assumed(report(tmp_path, start + cut[:50]), "1 line of the recording cut short")


def test_a_recording_from_a_later_release_is_refused(tmp_path):
    with pytest.raises(BadInput, match="needs a later release"):
        history_of(tmp_path, lines(RECORDING).replace("coupled-scheduler/v1", "coupled-scheduler/v2"))
