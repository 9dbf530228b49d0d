"""Keeps the C library from handing back every temporary array while a fit runs on a worker.

`distributed` starts its workers with MALLOC_TRIM_THRESHOLD_ set, so that their memory use reads
true. glibc then maps and unmaps each array of more than 128 kB, and a fit spends as long on page
faults as on its work. Dask's setting is put back, and the memory returned, when the fit ends.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: The parameters of mallopt(3), and the highest values to which glibc would raise them itself.
_TRIM, _MMAP = -1, -3
_ROOMY = {_TRIM: 2**26, _MMAP: 2**25}
_USUAL_MMAP = 2**17

_lock, _running = threading.Lock(), 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned_by_user = "MALLOC_MMAP_THRESHOLD_" in os.environ
    if not trim.isdigit() or tuned_by_user or platform.libc_ver()[0] != "glibc":
        yield
        return
    global _running
    libc = ctypes.CDLL(None)
    with _lock:
        _running += 1
        for parameter, value in _ROOMY.items():
            libc.mallopt(parameter, value)
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                libc.mallopt(_TRIM, min(int(trim), 2**31 - 1))
                libc.mallopt(_MMAP, _USUAL_MMAP)
                libc.malloc_trim(0)
