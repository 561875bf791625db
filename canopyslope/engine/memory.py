"""How much memory there is for tasks, and its reuse from one chunk to the next."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # glibc's names for its settings


def free_memory() -> int:
    """In bytes."""
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's, which psutil does not see
        with suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", limit).read_text()))
    return free


def keep_freed_memory() -> None:
    """glibc would hand the arrays of each chunk back to the system, and then fetch them again page by page.

    That costs a tenth of a run, and more on a Dask worker, whose nanny asks for it after every 64 KiB.
    """
    _set_thresholds(trim=2**30, pad=2**26)


def release_freed_memory() -> None:
    """Back to what the environment asks for, or else to where glibc's own thresholds settle."""
    _set_thresholds(trim=int(os.environ.get("MALLOC_TRIM_THRESHOLD_") or 2**26), pad=2**17)
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _set_thresholds(trim: int, pad: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # another C library
        for option, size in (_TRIM_THRESHOLD, trim), (_TOP_PAD, pad), (_MMAP_THRESHOLD, 2**25):
            ctypes.CDLL(None).mallopt(option, size)
