"""The threads of BLAS and OpenMP. Their number changes how sums round, and too many starve other workers."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl

MANY_THREADS, ONE_THREAD = 0, 1  # Accelerate's two settings.


class _Accelerate(threadpoolctl.LibController):
    """Apple's BLAS, which threadpoolctl does not know. It has had this switch since macOS 15."""

    user_api, internal_api = "blas", "accelerate"
    filename_prefixes, check_symbols = ("accelerate",), ("BLASSetThreading",)

    def get_num_threads(self) -> int:
        return 1 if self.dynlib.BLASGetThreading() == ONE_THREAD else max(os.cpu_count() or 2, 2)

    def set_num_threads(self, num_threads: int) -> Any:
        return self.dynlib.BLASSetThreading(ONE_THREAD if num_threads == 1 else MANY_THREADS)

    def get_version(self) -> None:
        return None


threadpoolctl.register(_Accelerate)


@cache
def pools() -> threadpoolctl.ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done once, and again when a user's code has been loaded."""
    return threadpoolctl.ThreadpoolController()


class _Holders:
    """Some libraries have one limit for the whole process, which must last until every thread is done with it."""

    lock = threading.Lock()
    count = 0
    first: Any = None


@contextmanager
def one_thread() -> Iterator[None]:
    """Within the block, each library uses one thread. Blocks in several threads may overlap."""
    with _Holders.lock:
        limit = pools().limit(limits=1)
        if not _Holders.count:
            _Holders.first = limit
        _Holders.count += 1
    try:
        yield
    finally:
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count:
                _Holders.first.restore_original_limits()
