"""How a process that runs for months uses its memory."""

import asyncio
import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h
# Above a socket's read buffer, and below the table of a dict of 8,192 entries.
_SMALLEST_MAPPED = 512 * 2**10
_TRIM_PERIOD = 10.0


async def return_free_memory() -> None:
    """Left alone, glibc's malloc takes ever more pages, though no more of them are in use.

    It raises its threshold for mapping a block on its own to the largest that was ever freed. The tables that a busy
    dict keeps replacing then go on the heap and leave holes there, and it never gives back the pages of a hole.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _SMALLEST_MAPPED)
    libc.mallopt(_M_TRIM_THRESHOLD, 2 * _SMALLEST_MAPPED)
    while True:
        await asyncio.sleep(_TRIM_PERIOD)
        libc.malloc_trim(ctypes.c_size_t(0))


def settle_collector() -> None:
    """What is loaded now lives long, and need not be searched for cycles again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 5, 2)
