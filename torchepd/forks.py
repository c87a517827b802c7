"""Letting a forked child use torch after its parent has.

GNU OpenMP, which torch uses on Linux, keeps a pool of threads for each thread that has computed
in parallel. A forked child inherits the record of that pool but not its threads, and waits for them
for ever. So the pool is ended just before a fork. Both sides start another when they need one, and
no setting changes.
"""

import os
import sys

_SOFT = 1  # OpenMP's `omp_pause_soft`, which keeps the settings


def end_pools_at_forks() -> None:
    """From now on. It imports nothing before there is a fork."""
    if sys.platform == "linux":
        os.register_at_fork(before=_end_pool)


def _end_pool() -> None:
    if "torch" in sys.modules:
        import ctypes

        # Torch loads its OpenMP for the whole process to see; a build may have none.
        if pause := getattr(ctypes.CDLL(None), "omp_pause_resource_all", None):
            pause(_SOFT)
