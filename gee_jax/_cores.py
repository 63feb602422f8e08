"""The CPU cores that this process may use."""

import os


def usable_cores() -> int:
    """The number of cores, after any limit on the process's affinity."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
