import gc

import pytest


@pytest.fixture(autouse=True)
def collector_as_it_was():
    """A command freezes what it has loaded, and these tests run it in their own process."""
    thresholds = gc.get_threshold()
    yield
    gc.unfreeze()
    gc.set_threshold(*thresholds)
