import os

import hypothesis
import pytest

from tests.status.browser import Browser

IN_CONTAINERS = os.environ.get("RIG") == "containers"
MOST_WORKERS = 6

# The later plugin's fixtures take the place of the earlier ones'.
pytest_plugins = ["tests.rig.fixtures", "tests.rig.kafka", *(["tests.rig.containers"] if IN_CONTAINERS else [])]

# Other workers take the CPU, so an example's time says nothing.
hypothesis.settings.register_profile("untimed", deadline=None, suppress_health_check=[hypothesis.HealthCheck.too_slow])
hypothesis.settings.load_profile("untimed")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as running:
        yield running


def pytest_configure(config):
    config.addinivalue_line("markers", "containers: needs the scheduler's image; deselected unless RIG=containers")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, because live tests mostly wait. Each has servers of its own, which take memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores + 1, MOST_WORKERS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark each test that uses a fixture of the rig, so that `-m "not rig"` needs no servers."""
    for item in items:
        definitions = item._fixtureinfo.name2fixturedefs.values()
        if any(definition[-1].func.__module__ in pytest_plugins for definition in definitions):
            item.add_marker(pytest.mark.rig)
    if not IN_CONTAINERS:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("containers")])
        items[:] = [item for item in items if not item.get_closest_marker("containers")]
    # Workers take whole files in this order. Those with servers are the long ones, so none is left to run alone.
    with_servers = {item.path for item in items if item.get_closest_marker("rig")}
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: item.path not in with_servers)
