"""Pods with a past, and `compare` on them in this process. Times are seconds after a fixed moment."""

import json

from benchmarks.made_up_history import START, timestamp
from scheduler_plugin.cli.compare import data, runs
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.history.files import open_files
from scheduler_plugin.history.history import prepare
from scheduler_plugin.history.past import read_past
from scheduler_plugin.history.recording import essentials
from scheduler_plugin.model.files import Found
from tests.rig import objects


def at(time):
    return timestamp(START + time)


def lived(pod, created, bound=None, ended=None, node="a"):
    pod = json.loads(json.dumps(pod))
    metadata, spec, status = pod["metadata"], pod["spec"], {"phase": "Pending"}
    metadata |= {"creationTimestamp": at(created), "uid": f"{metadata['namespace']}-{metadata['name']}-{created}"}
    spec["schedulerName"] = "default-scheduler"
    if bound is not None:
        spec["nodeName"] = node
        scheduled = {"type": "PodScheduled", "status": "True", "lastTransitionTime": at(bound)}
        status = {"phase": "Running", "conditions": [scheduled]}
    if ended is not None:
        status |= {"phase": "Succeeded", "containerStatuses": [{"state": {"terminated": {"finishedAt": at(ended)}}}]}
    return pod | {"status": status}


def pod(name, created, bound=None, ended=None, node="a", cpu="1", **fields):
    return lived(objects.pod(name, cpu, **fields), created, bound, ended, node)


def node(name="a", cpu="4", created=None, **fields):
    made = objects.node(name, cpu, **fields)
    made["metadata"] |= {"uid": f"{name}-{created}"} | ({} if created is None else {"creationTimestamp": at(created)})
    return made


def stamped(item, time, **stamp):
    return {"recorded": {"at": at(time), **stamp}} | item


def mark(time, listed=None):
    stamp = {"listed": listed, "since": at(time - 0.5)} if listed else {}
    return stamped({"apiVersion": "coupled-scheduler/v1", "kind": "Recording"}, time, **stamp)


def as_recorded(items):
    """Only what a recording keeps of each."""
    return [essentials(Found(each, "").kind, each) for each in json.loads(json.dumps(items))]


def dump(items):
    return json.dumps({"apiVersion": "v1", "items": items, "kind": "List"}, indent=4)


def lines(items):
    return "".join(json.dumps(each, separators=(",", ":")) + "\n" for each in items)


def saved(directory, *contents):
    """Each is a list of objects, text or bytes."""
    paths = [directory / f"part-{number}.json" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        content = dump(content) if isinstance(content, list) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return paths


def history_of(directory, *contents, **settings):
    return prepare(read_past(open_files(saved(directory, *contents), lambda _: None)), EngineSettings(**settings))


def compared(directory, *contents, policies=("binpack",), **settings):
    return runs.on_history(saved(directory, *contents), list(policies), EngineSettings(**settings), False)


def report(directory, *contents, **options):
    """The JSON, with each row also under its name."""
    found = json.loads(data.as_json(compared(directory, *contents, **options)))
    return found | {row["policy"]: row for row in found["rows"]}


def assumed(found, words):
    return any(words in each for each in found["assumptions"])
