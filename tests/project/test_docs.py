"""The manual's examples run, its links lead somewhere, and its references follow the code."""

import json
import re
from typing import get_args

import jsonschema
import pytest
import yaml
from typer.main import get_command
from typer.testing import CliRunner

from scheduler_plugin.cli.main import app
from scheduler_plugin.engine.engine import Engine
from scheduler_plugin.engine.settings import EngineSettings
from scheduler_plugin.model.decision import encode_decision
from scheduler_plugin.model.files import read_files
from scheduler_plugin.queueing.workload import State
from scheduler_plugin.service import pause
from scheduler_plugin.service.settings import Settings
from scheduler_plugin.simulation.example import example_workload
from scheduler_plugin.simulation.replay import Replay
from tests.project import schemas
from tests.project.manual import PAGES, ROOT, examples, files_called
from tests.rig.objects import pod, terms

NEED_A_BROKER = {"docs/howto/send.md"}  # tests/service/test_senders.py runs these


@pytest.mark.parametrize("page", sorted({name for name in PAGES if examples(name, "python")} - NEED_A_BROKER))
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page, "python"):
        exec(compile(example, page, "exec"), names)


@pytest.mark.parametrize("example", files_called("settings.yaml"))
def test_the_examples_of_settings_are_accepted(example):
    Settings.model_validate(example)


@pytest.mark.parametrize("page", ["docs/algorithms/packing.md", "docs/algorithms/separable.md"])
def test_the_example_instances_are_solved(page):
    results = [CliRunner().invoke(app, ["solve", "-", "--json"], input=each) for each in examples(page, "json")]
    assert {result.exit_code for result in results} == {0}


def test_the_runbook_has_an_entry_for_each_alert():
    (group,) = yaml.safe_load((ROOT / "helm/coupled-scheduler/files/alerts.yaml").read_text())["groups"]
    entries = re.findall(r"^## (\w+)\n\n[^#]", PAGES["docs/runbook.md"], re.M)
    assert sorted(entries) == sorted(rule["alert"] for rule in group["rules"])


def test_the_runbook_says_how_to_end_each_pause():
    reasons = set(get_args(pause.Reason)) - {pause.DISABLED.reason}
    assert {reason for reason in reasons if f"`{reason}`" not in PAGES["docs/runbook.md"]} == set()


def test_every_command_is_listed():
    listed = PAGES["docs/commands.md"].split("\n## ")[0]
    assert [name for name in get_command(app).commands if not re.search(rf"`{name}\b", listed)] == []


def test_a_link_leads_to_every_page():
    linked = {target for page in PAGES for target, _ in links(page) if target != ROOT / page}
    assert {page for page in PAGES if ROOT / page not in linked} <= {"README.md"}


def anchors(text):
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)}


def links(page):
    """Each link within the repository, as a file and an anchor."""
    prose = re.sub(r"```.*?```", "", PAGES[page], flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        yield ((ROOT / page).parent / path).resolve() if path else ROOT / page, anchor


def test_every_link_leads_somewhere():
    broken = [
        f"{page}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target.read_text()))
    ]
    assert broken == []


def test_every_setting_is_described():
    schema = Settings.model_json_schema()
    described = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", " ".join(PAGES.values())))))
    assert {name for part in (schema, *schema["$defs"].values()) for name in part.get("properties", ())} <= described
    assert all(f"`{name}" in PAGES["docs/configuration.md"] for name in schema["properties"])


def test_the_lifecycle_table_is_the_engines():
    rows = re.findall(r"^\|(.*)\|.*\|(.*)\|(.*)\|$", PAGES["docs/architecture.md"].split("## The lifecycle")[1], re.M)
    described, states = set(), []
    for named, signals, following in rows[2:]:
        if following.strip() not in {state.value for state in State}:
            break
        states = re.findall(r"\w+", named) or states
        described |= {
            (state, signal, following.strip()) for state in states for signal in re.findall(r"[A-Z]\w+", signals)
        }
    table = Engine().lifecycle.table
    assert described == {
        (state.value, signal.__name__, following.value)
        for state, row in table.items()
        for signal, (following, _) in row.items()
    }


def test_only_the_lifecycle_sets_a_workloads_state():
    sources = (ROOT / "scheduler_plugin").rglob("*.py")
    writers = [file.name for file in sources if re.search(r"\.state(, [\w.]+)* = ", file.read_text())]
    assert writers == ["lifecycle.py"]


def test_the_schemas_are_current():
    assert {file.name: file.read_text() for file in schemas.FOLDER.iterdir()} == schemas.rendered()


def test_real_requests_and_decisions_meet_their_schemas():
    requests, decisions = (jsonschema.Draft202012Validator(make()) for make in (schemas.request, schemas.decision))
    for found in read_files([ROOT / "manifests/examples/requests.yaml", ROOT / "manifests/examples/hello.yaml"]):
        requests.validate(found.document)
    assert not requests.is_valid(pod("late", annotations=terms(max_wait="soon")))
    made = [
        json.loads(encode_decision(each)) for each in Replay(example_workload(requests=200), EngineSettings()).run()
    ]
    assert {each["outcome"] for each in made} == {"placed", "rejected", "invalid"}
    for each in made:
        decisions.validate(each)
    assert not decisions.is_valid(made[0] | {"time": "noon"})
