"""The manual's examples of Helm values give settings that the service accepts."""

import pytest

from tests.install.chart import render
from tests.install.test_chart import settings_of
from tests.project.manual import files_called

pytestmark = pytest.mark.rig


@pytest.mark.parametrize("values", files_called("values.yaml"))
def test_the_chart_and_the_service_accept_the_example(values):
    settings = settings_of(render(**values))
    assert set(settings.tenants) == set(values.get("config", {}).get("tenants", ()))
