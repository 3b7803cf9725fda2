"""The page in a real browser."""

import re
import signal
import sys

import pytest

from scheduler_plugin.planners.rebalance_plan import Move, Plan, Step
from tests.devices.support import DRIVER, GPU, GPUS, ONE, Scene, claiming, gpu_node
from tests.engine.world import World
from tests.rig.devices import claim_template, device, device_class, exactly, pool
from tests.rig.objects import RACK, node, pod, scratch, terms
from tests.rig.tools import Process, wait_for
from tests.status.support import fetch_json, large_engine, served, two_racks, view_of

MARKUP = "<b id=planted>x</b>"

TENANTS = {MARKUP: {"maximum": {"memory": "64Gi"}}, "default": {"parent": MARKUP}}


def test_the_page_shows_each_part_and_users_text_as_text(browser):
    world = World(*two_racks(), node("odd", cpu="1", labels={RACK: MARKUP}), tenants=TENANTS)
    plan = Plan("search", steps=[Step((Move("default/far", "uid", "b-0", "a-0", {}, 2.0, 0.5),))])
    view = view_of(world.engine, world.recorder, plan=plan.document(), trouble=f"no answer from {MARKUP}")
    world.send(pod("etl", volumes=[scratch("50Gi", "networked")]), pod("huge", cpu="64"))
    world.send(*[pod(name, annotations=terms(group=MARKUP, group_size=3)) for name in ("marked", "marked-too")])
    world.run()
    with served(view) as url:
        browser.open(url)
        assert "default/marked" in browser.await_text("#queue", "default/huge")
        assert browser.text("#queue").count("default/marked") == 1
        assert f"group '{MARKUP}' 2 pods" in " ".join(browser.text("#queue").split())
        assert f"default\nin {MARKUP}" in browser.await_text("#tenants", "at most 64Gi")
        assert browser.run("document.getElementById('hardware').offsetHeight") == 0
        assert browser.text("#reserved") == "No room is reserved."
        assert MARKUP in browser.text("#trouble")
        assert MARKUP in browser.await_text("#decisions", "data on store-a")
        assert "default/far\nb-0 → a-0" in re.sub(r"\s*\t\s*", "\n", browser.text("#plan"))
        browser.point("#heat", 5, 45)
        assert MARKUP in browser.await_text("#node", "odd")
        browser.point("#queue [data-request='default/huge']", click=True)
        assert "5 short of cpu" in browser.await_text("#explanation", "ask for 8 cpu instead of 64")
        browser.point("#close", click=True)
        browser.point("#queue [data-request^='default/marked']", click=True)
        assert f"group '{MARKUP}' (dialect: annotations)" in browser.await_text("#explanation", "1 missing")
        assert "Expected start\nunknown: " in browser.text("#explanation")
        assert browser.run("document.getElementById('planted')") is None
        browser.point("#close", click=True)
        browser.point("#name", click=True)
        browser.call("Input.insertText", text=MARKUP)
        browser.point("#ask button", click=True)
        assert MARKUP in browser.await_text("#explanation", "unknown")
        assert browser.run("document.getElementById('planted')") is None
        assert browser.complaints() == []
        assert all(each.startswith(url) for each in browser.requested())
    browser.await_text("#role", "unreachable")


def busy_world():
    """Two nodes of 8 cores. `big` has one of them reserved, and the longest names that there can be wait too."""
    tenants = {"a": {"weight": 3, "guaranteed": {"cpu": 2}}, "b": {"maximum": {"cpu": 12}}}
    world = World(node("one"), node("two"), tenants=tenants, queue={"order": "fair"}, maxWait="never")
    world.add(
        pod("x", cpu="4", namespace="a", nodeName="one", activeDeadlineSeconds=700),
        pod("y", cpu="7", namespace="b", nodeName="two", activeDeadlineSeconds=9000),
    )
    world.send(pod("big", cpu="6", namespace="a", activeDeadlineSeconds=600))
    world.run(100)
    world.send(pod("n" * 253, cpu="64", namespace="t" * 63), pod("next", cpu="5", namespace="b"))
    world.run(1)
    return world


def test_the_queue_is_in_order_beside_shares_and_reserved_room(browser):
    world = busy_world()
    with served(view_of(world.engine, world.recorder)) as url:
        browser.open(url)
        browser.await_text("#queues", "3 waiting, in the fair order")
        rows = browser.run("[...document.querySelectorAll('#queue tr')].slice(1).map((row) => row.innerText)")
        listed = fetch_json(f"{url}/api/queue")["workloads"]
        assert [row.split()[:2] for row in rows] == [[str(each["position"]), each["request"]] for each in listed]
        (reserved,) = [row for row in rows if "room reserved" in row]
        assert re.search(r"a/big.*NoRoom .*in 10 min\srough", reserved, re.S)
        assert "a/big\n1 pod on one" in browser.await_text("#reserved", "6\xa0cpu")
        assert browser.text("#idle").startswith("Idle now, on 1 node: 4\xa0cpu")
        browser.point("#heat", 5, 45)
        assert browser.await_text("#node", "room reserved").startswith("one")

        parts = "[...document.querySelectorAll('li:has([data-tenant={}]) .bar i')]"
        drawn = parts + ".map(({{ style }}) => style.width || style.left)"
        assert browser.run(drawn.format("a")) == ["25%", "12.5%", "60%"]  # used, guaranteed, by weight
        assert browser.run(drawn.format("b")) == ["43.75%", "20%", "75%"]  # used, by weight, maximum

        browser.point("[data-tenant=b]", click=True)
        browser.await_text("#queues", "1 waiting")
        assert "b/next" in browser.text("#queue") and "a/big" not in browser.text("#queue")
        browser.point("#all", click=True)
        browser.await_text("#queue", "a/big")
        browser.point("#reserved button", click=True)
        browser.await_text("#explanation", "a/big")
        assert browser.complaints() == []


def scene_with_devices():
    """Three of four GPUs are taken, one card on another pool's node is not ours, and two nodes reach one link."""
    scene = Scene(GPUS, ONE, device_class("link", 'device.driver == "link.io"'), *gpu_node("a", 3))
    scene.add(*gpu_node("b", 1, taints=[{"key": "hot", "effect": "NoSchedule"}]))
    scene.add(*gpu_node("theirs", 1, labels={"coupled-scheduler/pool": "other"}))
    scene.add(*pool("link.io", "fabric", [device("link")], allNodes=True), claim_template("link", exactly("link")))
    scene.add(*pool(MARKUP, "twins", [device("same"), device("same")], nodeName="a"))
    return scene.add(*[claiming(f"user-{index}") for index in range(4)], claiming("linked", "link"))


def test_devices_are_counted_once_and_a_faulty_pool_is_named(browser):
    with served(view_of(scene_with_devices().engine)) as url:
        browser.open(url, 390)
        shown = " ".join(browser.await_text("#devices", "allocated").split())
        assert f"{GPU} {DRIVER} 3 of 4 devices allocated, 1 tainted 75% in use" in shown
        assert "link.io 1 of 1 device allocated 100% in use" in shown
        assert f"pool twins of {MARKUP} is not used: two devices" in shown
        assert f"1\xa0{GPU}" in browser.await_text("#queue", "default/user-")
        assert browser.run("document.documentElement.scrollWidth") == 390
        browser.point("#name", click=True)
        browser.call("Input.insertText", text="linked")
        browser.point("#ask button", click=True)
        browser.await_text("#explanation", "Devices\nlink.io/fabric/link")
        assert browser.complaints() == []


@pytest.mark.parametrize("width", [320, 390, 768, 1280])
def test_nothing_scrolls_sideways_however_long_the_names(browser, width):
    world = busy_world()
    with served(view_of(world.engine, world.recorder)) as url:
        browser.open(url, width)
        browser.await_text("#queue", "a/big")
        browser.await_text("#tenants", "ttt")
        boxes = "[...document.querySelectorAll('html, section, .scroll')]"
        assert (
            browser.run(f"{boxes}.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.id)") == []
        )


@pytest.mark.parametrize(("other", "drawn"), [("two", {"one", "two"}), ("ip-10-0-0-1.internal", set())])
def test_nodes_are_named_on_the_map_if_every_name_fits(browser, other, drawn):
    with served(view_of(World(node("one"), node(other)).engine)) as url:
        browser.open(url)
        browser.await_text("#figures", "Nodes")
        browser.run("texts = []; CanvasRenderingContext2D.prototype.fillText = (text) => texts.push(text)")
        wait_for(lambda: browser.run("texts.length"))
        assert set(browser.run("texts")) & {"one", other} == drawn


def test_five_thousand_nodes_fit_on_a_screen_and_add_no_elements(browser):
    with served(view_of(large_engine())) as url:
        browser.open(url)
        browser.await_text("#figures", "5,000")
        assert 200 < browser.run("document.getElementById('heat').height") < 700
        assert browser.run("document.querySelectorAll('*').length") < 200
        browser.point("#heat", 2, 21)
        assert browser.await_text("#node", "rack-0").startswith("node-2, rack-0, zone-0: ")
        assert browser.complaints() == []


def test_the_demo_is_live(browser, tmp_path):
    command = [sys.executable, "-m", "scheduler_plugin", "demo", "--serve", "--port", "0"]
    with Process(command, tmp_path / "demo.log") as demo:
        browser.open(demo.wait_until(lambda: re.search(r"http://\S+", demo.tail()), 240)[0])
        first = browser.await_text("#decisions", "placed")
        assert "research" in browser.await_text("#tenants", "by weight")
        assert "peak" in browser.await_text("#prices", "cpu")
        demo.wait_until(lambda: browser.text("#decisions") != first)
        assert "search/index-" in browser.await_text("#plan", "→")
        assert browser.complaints() == []
        assert demo.stop(signal.SIGINT) == 0
        assert "Traceback" not in demo.tail()
