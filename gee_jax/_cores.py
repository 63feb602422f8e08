"""The CPU cores that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def usable_cores() -> int:
    """The number of cores, after any limit on the process's affinity or on its processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas(Path("/"))])


@cache
def _quotas(root: Path) -> tuple[int, ...]:
    """The quota of each control group around this process that has one, in whole cores."""
    found = []
    for folder in _control_groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # A group without a quota lacks the files, or has "max" or -1 in them.
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                found += [math.ceil(quota / period)] if min(quota, period) > 0 else []
    return tuple(found)


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of Linux's groups, in version 2 or 1. In a container the topmost is its own."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            top = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
            yield from (top / each for each in (own, *own.parents))
