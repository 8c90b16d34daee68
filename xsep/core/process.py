"""Settings for a process that is all xsep's own, as the command's is. A caller's is left alone."""

import ctypes
import gc
import os
import platform
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # see mallopt(3)


def claim() -> None:
    """Call this first: a process that already holds numpy is taken for somebody else's."""
    if "numpy" in sys.modules:
        return
    # Ours are the only threads that work. OpenBLAS's would spin as numpy and scipy load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and task graphs make many objects and few cycles; at the usual 700, a fifth of the
    # start-up goes on looking for those.
    gc.set_threshold(50_000)
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # One heap for all threads, so that a pass reuses what the last one freed; and a block's
        # arrays stay in it, where the system would clear them anew for each block.
        for setting in (_ARENA_MAX, 1), (_MMAP_THRESHOLD, 2**25), (_TRIM_THRESHOLD, 2**28):
            ctypes.CDLL(None).mallopt(*setting)
