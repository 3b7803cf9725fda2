"""Keeping the cycle collector away from what a command has loaded."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """Loading makes millions of objects and no garbage, and they live until the command ends."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(20_000, 5, 2)
        gc.enable()
