"""Keeps NumPy's linear algebra on one thread.

OpenBLAS's threads wait for each other by spinning. Beside another busy process, a QR of a few
hundred columns then takes many times longer than on one thread, and a search runs out of time.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)
_lock, _limit = threading.Lock(), contextlib.ExitStack()
_users = 0  # The limit is the whole process's, so only the last thread to leave may lift it.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
