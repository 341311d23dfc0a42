"""The memory that a job needs and the memory at hand, compared before anything is allocated."""

import contextlib
import ctypes
import math
import os
from pathlib import Path

import jax

from jsntd.limits import memory_cap
from jsntd.tensor import two_groups

_VARIABLE = "JSNTD_MAX_MEMORY"
# Copies at a fit's peak, as measured: of a list's values, the core, and a factor's row systems.
_LISTED_COPIES = 16
_CORE_COPIES = 30
_GRAM_COPIES = 8


def _host_memory() -> float:
    """What the machine has free, and no more than this process may have."""
    limits = [memory_cap()]
    with contextlib.suppress(OSError, IndexError, ValueError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    return min(limits)


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def release_freed() -> None:
    """Hand freed memory back to the system, where glibc would keep it in each thread's arena."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def memory_limit(max_memory: float | None, *, on_device: bool) -> float:
    """The limit in bytes: the argument, else the environment's, else what is free."""
    given = os.environ.get(_VARIABLE) if max_memory is None else max_memory
    if given is not None:
        with contextlib.suppress(TypeError, ValueError):
            if float(given) > 0:
                return float(given)
        raise ValueError(
            f"max_memory or {_VARIABLE} must be a positive number of bytes, not {given!r}"
        )
    stats = jax.local_devices()[0].memory_stats() if on_device else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return _host_memory()


def _size(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def refuse_above(limit: float, needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` if `job` needs more than `limit` bytes."""
    if needed > limit:
        raise MemoryError(
            f"{job} needs about {_size(needed)} of memory, and the limit is {_size(limit)}; "
            f"{remedy}, or raise the limit with max_memory= or {_VARIABLE} (bytes)"
        )


def check_fit(
    shape: tuple[int, ...],
    rank: tuple[int, ...],
    listed: int | None,
    copies: int,
    itemsize: int,
    limit: float,
    shards: int = 1,
    diagonal: bool = False,
    shared: bool = False,
) -> float:
    """The bytes that one fit needs on each device, if that is within `limit`.

    Args:
        listed: the number of entries of coordinate data, or None for a dense tensor.
        copies: of a dense tensor.
        diagonal, shared: whether the core is diagonal, and whether rows share a Gram matrix.
    """
    blocks = 0 if diagonal else (_CORE_COPIES + 2 ** (len(rank) + 1)) * math.prod(rank)
    blocks += _GRAM_COPIES * max(
        n * r * (len(rank) if shared else r + 1) for n, r in zip(shape, rank)
    )
    if diagonal and listed is None:  # the Khatri-Rao products, and the tensor times them
        split, columns = two_groups(shape), rank[0] * (1 if shared else rank[0] / 2)
        blocks += round(2 * columns * (math.prod(shape[:split]) + math.prod(shape[split:])))
    job = f"the core and factors of rank {rank}"
    refuse_above(limit, blocks * itemsize, job, "use a lower rank")
    if listed is None:
        stored = copies * math.prod(shape)
        remedy = "pass the observed entries as jsntd.Entries, shard it with mesh="
    else:
        stored, remedy = (_LISTED_COPIES + 2 * len(shape)) * listed, "shard it with mesh="
    needed = (blocks + stored / shards) * itemsize
    refuse_above(limit, needed, f"a fit of shape {shape}", remedy)
    return needed
