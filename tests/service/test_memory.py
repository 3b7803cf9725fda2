import platform
import subprocess
import sys

import pytest

# Each hole is between two blocks that stay, so malloc alone gives none of them back.
HOLES = """
import asyncio
from scheduler_plugin.service import memory
from tests.rig.tools import resident_bytes

async def main():
    memory._TRIM_PERIOD = 0.01
    blocks = [b"x" * 100_000 for _ in range(1000)]
    del blocks[::2]
    before = resident_bytes()
    task = asyncio.create_task(memory.return_free_memory())
    await asyncio.wait([task], timeout=0.5)
    print(before - resident_bytes())

asyncio.run(main())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_the_pages_of_holes_in_the_heap_are_given_back(request):
    returned = subprocess.check_output([sys.executable, "-c", HOLES], cwd=request.config.rootpath)
    assert int(returned) > 40e6
