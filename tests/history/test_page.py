"""The report in a real browser."""

import pytest

from benchmarks import made_up_history
from scheduler_plugin.cli.compare import plots, runs
from scheduler_plugin.cli.compare.page import as_page
from scheduler_plugin.cli.compare.wording import verdict
from scheduler_plugin.service.settings import Settings
from tests.history.support import compared, dump, node, pod, saved
from tests.rig import objects

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;</style>" + "w" * 80
BOXES = "[...document.querySelectorAll({!r})].map(each => each.getBoundingClientRect().toJSON())"
TEXTS = "[...document.querySelectorAll({!r})].map(each => each.innerText)"


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    items = list(made_up_history.objects(4, 120, 0))
    return compared(tmp_path_factory.mktemp("history"), items, policies=("binpack", "spread"))


def show(browser, directory, comparison, width):
    (page := directory / "report.html").write_text(as_page(comparison), encoding="utf-8")
    browser.open(page.as_uri(), width)
    browser.await_text("body", "Value earned")
    assert (browser.complaints(), browser.requested()) == ([], [page.as_uri()])
    assert browser.run("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("width", [1280, 360])
def test_it_opens_with_the_verdict_and_its_plots_can_be_read(browser, history, tmp_path, width):
    show(browser, tmp_path, history, width)
    assert browser.text("body").replace("\xa0", " ").startswith(verdict(history))
    headings = ["Waits", "GPU use", "Large jobs", "Tenants", "Value", "What was assumed"]
    assert browser.run(TEXTS.format("h2")) == headings
    track, *_ = browser.run(BOXES.format(".track"))
    lengths = [each["width"] / track["width"] for each in browser.run(BOXES.format(".track i"))[:3]]
    waits = [card.workloads.mean_wait for card in history.cards]
    assert track["width"] > 80 and lengths == pytest.approx([each / max(waits) for each in waits], abs=0.02)
    for selector in (".ticks span", "svg", ".figure"):
        boxes = browser.run(BOXES.format(selector))
        assert len(boxes) >= 4 and all(0 <= each["left"] < each["right"] <= width for each in boxes)
        assert not [(a, b) for at, a in enumerate(boxes) for b in boxes[:at] if overlap(a, b)]


def overlap(a, b):
    return a["left"] < b["right"] and b["left"] < a["right"] and a["top"] < b["bottom"] and b["top"] < a["bottom"]


def test_users_text_stays_text(browser, tmp_path):
    device = {f"example.com/{HOSTILE}": "1"}
    waiting = pod("two", 0, 50, 90, namespace=HOSTILE)
    waiting["spec"]["containers"][0]["resources"]["requests"] |= device
    (file := tmp_path / "<script>`x`.json").write_text(dump([node(resources=device), waiting]))
    show(browser, tmp_path, runs.on_history([file], ["spread"], Settings(), False), 360)
    assert browser.run("document.querySelectorAll('img, script').length") == 0
    assert file.name in browser.text(".about") and f"{HOSTILE} (1 workload)" in browser.run(TEXTS.format("figcaption"))


def test_requests_get_the_same_report_with_the_bound(browser, tmp_path):
    requests = [
        objects.pod(f"p{n}", "3", namespace=f"team-{n}", annotations=objects.terms(runtime=60)) for n in range(12)
    ]
    files = saved(tmp_path, [node()], requests)
    show(browser, tmp_path, runs.on_requests(files[:1], files[1:], ["binpack", "spread"], Settings()), 1280)
    assert browser.run(TEXTS.format("h2")) == ["Waits", "CPU use", "Large jobs", "Tenants", "Value"]
    assert browser.run("(table => table.scrollWidth <= table.clientWidth)(document.querySelector('.table'))")
    assert "even knowing the future" in browser.text("body") and "Only 8 are shown" in browser.text("body")


@pytest.mark.parametrize(
    ("length", "origin", "labels"),
    [
        (4200, None, ["0", "15 min", "30 min", "45 min", "60 min"]),
        (9 * 86_400, None, ["0", "2 d", "4 d", "6 d", "8 d"]),
        (20 * 3600, made_up_history.START + 7, ["12:00", "18:00", "3 Mar"]),
        (12, made_up_history.START, ["08:00:00", "08:00:05", "08:00:10"]),
    ],
)
def test_ticks_fall_on_round_times(length, origin, labels):
    assert [text for _, text in plots.time_ticks(0, length, origin)] == labels
