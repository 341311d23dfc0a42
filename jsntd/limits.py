"""The most memory that this process may have."""

import contextlib
import math
import os
from importlib import import_module
from pathlib import Path, PurePosixPath


def cgroup_limit(root: Path = Path("/")) -> float:
    """The least limit of this process's control group and those above it, in either version."""
    groups, limits = {"/"}, [math.inf]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {group, *map(str, PurePosixPath(group).parents)}
    for group in groups:
        for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((root / f"sys/fs/cgroup/{name}").read_text()))
    return min(limits)


def memory_cap() -> float:
    """The machine's memory, and no more than a container, a cluster's job or `ulimit` allows."""
    limits = [cgroup_limit()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):  # Windows has none
        resource = import_module("resource")
        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)
