"""CEL selectors as Kubernetes evaluates them, and what they may cost."""

import os
import signal
import subprocess
import sys

import pytest

from scheduler_plugin.cluster.devices import cel_process, expressions
from scheduler_plugin.cluster.devices.expressions import Expressions
from tests.cluster.support import read
from tests.devices.support import DRIVER, GPUS, ONE, Scene, claiming, gpu_node
from tests.rig.devices import claim_template, device, exactly, pool, selectors

OWN, MEMORY = f'device.attributes["{DRIVER}"]', f'device.capacity["{DRIVER}"].memory'


def _card(**attributes):
    attributes = {
        "model": "a100-80",
        "cores": 108,
        "driver": {"version": "1.2.3-rc.2+x"},
        "pci.io/root": "r",
        **attributes,
    }
    return read(pool(DRIVER, "a", [device("d", attributes, {"memory": "80Gi"})], nodeName="a")[0]).devices[0]


def _verdict(text):
    return Expressions().verdict(text, DRIVER, _card())


@pytest.mark.parametrize(
    "text",
    [
        f'device.driver == "{DRIVER}" && !device.allowMultipleAllocations',
        'device.attributes["pci.io"].root == "r" && device.attributes[device.driver].cores > 100.5',
        'device.attributes["other.io"].size() == 0 && !has(device.capacity["other.io"].x)',
        '!("other.io" in device.attributes && device.attributes["other.io"].x)',
        f'{OWN}.?missing.orValue(1) == 1 && cel.bind(it, {OWN}, it.model.startsWith("a"))',
        f'{MEMORY} == quantity("81920Mi") && {MEMORY}.compareTo(quantity("80G")) == 1',
        f'{MEMORY}.sub(quantity("79Gi")).add(1).asInteger() == 1073741825 && sign(quantity("-1n")) == -1',
        '!quantity("1500m").isInteger() && quantity("1500m").asApproximateFloat() == 1.5 && !isQuantity("1K")',
        f'{OWN}.driver == semver("1.2.3-rc.2") && {OWN}.driver.minor() == 2',
        f'{OWN}.driver.isLessThan(semver("1.2.3")) && {OWN}.driver.isLessThan(semver("1.2.3-rc.10"))',
        f'{OWN}.driver.isGreaterThan(semver("1.2.3-9")) && semver("v01.2", true) == semver("1.2.0")',
        'isSemver("1.2.0") && !isSemver("1.2") && !isSemver("v1.2.0")',
        f'{OWN}.model.find("[0-9]+") == "100" && {OWN}.model.findAll("[0-9]+") == ["100", "80"]',
        f"sets.intersects([{OWN}.cores], [1, 108]) && [1, 2].sum() == 3 && [2, 1].min() == 1 && [1, 2].indexOf(2) == 1",
        "'x.attributes[' == 'x.attri' + 'butes['",
    ],
)
def test_what_kubernetes_adds_to_cel(text):
    assert (_verdict(text), _verdict(f"!({text})")) == (True, False)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{OWN}.missing == 1", "missing"),
        (f"{OWN}.cores", "not a bool"),
        (f'{MEMORY}.isLessThan(quantity("lots"))', "not a quantity"),
        (f'{MEMORY}.isLessThan(semver("1.0.0"))', "needs a quantity"),
        (f'{OWN}.model.find("(") == ""', "illegal regex"),
        (f"{OWN}.model.includes('a')", "does not compile"),
        ("device.driver ==", "does not compile"),
        ("(" * 4000 + "true" + ")" * 4000, "does not compile"),
        ("true" + " " * 20_000, "longer than"),
        ("LIST.all(a, LIST.all(b, LIST.all(c, true)))".replace("LIST", str([1] * 30)), "budget"),
    ],
    ids=lambda each: each[:40],
)
def test_an_error_is_a_message(text, said):
    assert said in _verdict(text)


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        (f'{OWN}.model == "x" || {OWN}["cores"] == 1 || device.driver == "device"', 1),
        (f'{OWN}.uuid == "u1"', 20),
        (f'{OWN}.exists(name, {OWN}[name] == "u1")', 20),
        (f'cel.bind(it, {OWN}, it.uuid == "u1")', 20),
        (f"// it's\n{OWN}.uuid == \"u1\" // it's", 20),
        (f'"\\"" != "" && {OWN}["uu" + "id"] == "u1"', 20),
    ],
)
def test_a_selector_is_evaluated_once_for_each_kind_of_device_that_it_can_tell_apart(text, kinds):
    known = Expressions()
    verdicts = [known.verdict(text, DRIVER, _card(uuid=f"u{index % 20}")) for index in range(40)]
    assert known.evaluations == kinds and verdicts.count(True) == (2 if kinds > 1 else 0)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(expressions, "_MOST_VERDICTS", 10)
    known = Expressions()
    for index in range(100):
        assert known.verdict(f"{OWN}.cores > {index // 30}", DRIVER, _card(cores=index)) is (index > 0)
        assert sum(len(each.verdicts) for each in known._known.values()) <= 11


def test_a_costly_selector_is_dropped_and_holds_up_only_its_own_pods(monkeypatch):
    monkeypatch.setattr(expressions, "_FIRST_SECONDS", 0.02)
    costly = f'LIST.all(a, LIST.all(b, {OWN}.uuid.matches("^a"))) '.replace("LIST", str([1] * 90))
    templates = [
        claim_template("costly", exactly("gpu", selectors=selectors(costly))),
        claim_template("one", exactly("gpu")),
    ]
    scene = Scene(GPUS, *templates, *gpu_node("a", 100)).add(claiming("slow", "costly"), claiming("quick"))
    assert "takes too long" in scene.refusal("slow").message and list(scene.nodes()) == ["quick"]
    assert not scene.cluster.devices.selections.expressions.get(costly).verdicts


@pytest.mark.parametrize(("lacking", "is_placed"), [(0, False), (1, True)])
def test_an_error_stops_the_pod_if_kubernetes_would_have_met_it(lacking, is_placed):
    objects = gpu_node("a")
    del objects[1]["spec"]["devices"][lacking]["attributes"]["model"]
    picky = claim_template("one", exactly("gpu", selectors=selectors(f'{OWN}.model == "a"')))
    scene = Scene(GPUS, picky, *objects, *gpu_node("b")).add(claiming("p"))
    assert bool(scene.nodes()) if is_placed else "a/gpu-0" in scene.refusal("p").message


_WITHOUT = """
import sys
from tests.devices.support import *
scene = Scene(node("a", resources={GPU: "1"}), policy="binpack").add(asking("plain"))
assert scene.nodes() and "cel_expr_python" not in sys.modules
sys.modules["cel_expr_python"] = None
scene.add(GPUS, ONE, *gpu_node("b"), node("c", resources={GPU: "1"}), claiming("claims"), asking("plugin"))
assert scene.nodes()["plugin"] == "c"
print(scene.refusal("claims").message)
"""


def test_the_library_is_loaded_only_for_a_selector_and_may_be_missing():
    assert "pip install '.[devices]'" in subprocess.check_output([sys.executable, "-c", _WITHOUT], text=True)


def _tenfold(start, step):
    return f"cel.bind(a, {start}, " + f"cel.bind(a, {step}, " * 10 + "a == a" + ")" * 11


@pytest.mark.parametrize(
    "text",
    [
        "[optional.none()].indexOf(optional.none()) == 0",
        r'"%s".format([b"\xff"]).find("a") == ""',
        r'{"a": 1}["%s".format([b"\xff"])] == 1',
        f'{[1] * 10}.all(a, {[1] * 200}.all(b, "{"x" * 4000}".findAll(".").size() > 0))',
        _tenfold('"x"', " + ".join("a" * 10)),
        _tenfold("[1]", f"[{', '.join('a' * 10)}]"),
    ],
    ids=["optional", "bad text", "bad text in an error", "slow in Python", "memory", "slow in the library"],
)
def test_a_selector_that_the_library_does_not_survive_holds_up_only_its_own_pods(text, monkeypatch):
    monkeypatch.setattr(expressions, "_FIRST_SECONDS", 0.3)
    scene = Scene(GPUS, ONE, claim_template("bad", exactly("gpu", selectors=selectors(text))), *gpu_node("a"))
    scene.add(claiming("bad", "bad"), claiming("good"))
    assert scene.refusal("bad").reason == "BadSelector" and list(scene.nodes()) == ["good"]
    assert _verdict(f"{OWN}.cores == 108") is True


def test_evaluation_goes_on_after_its_process_is_killed(monkeypatch):
    children, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(popen(*a, **k)) or children[-1])
    monkeypatch.setattr(cel_process, "_evaluator", lambda _, own=cel_process._Evaluator(): own)  # noqa: B008
    assert _verdict("1 == 1") is True
    os.killpg(children[0].pid, signal.SIGKILL)
    assert _verdict("1 == 2") is False and len(children) == 2


def test_a_claims_selectors_are_not_evaluated_past_one_that_is_dropped():
    requests = [
        exactly("gpu", f"r{n}", selectors=selectors(f"[optional.none()].indexOf(optional.none()) == {n}"))
        for n in range(8)
    ]
    scene = Scene(GPUS, claim_template("one", *requests), *gpu_node("a"))
    known = scene.cluster.devices.selections.expressions
    before = known.evaluations
    assert scene.add(claiming("p")).refusal("p").reason == "BadSelector" and known.evaluations == before + 1
