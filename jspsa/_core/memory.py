"""How much memory one object may take."""

import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

_ASSUMED = 16 * 2**30  # where the system does not tell


def memory_limit(spread: bool = False) -> int:
    """Half of the memory of the smallest device, or with `spread`, of all devices together. A CPU's is the host's."""
    sizes = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    if not all(sizes):  # the host's devices all share its memory
        sizes = [host_memory()]
    return (sum(sizes) * jax.process_count() if spread else min(sizes)) // 2


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or the limit that a container or a batch scheduler has set."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else _ASSUMED
    return min([physical, *_cgroup_limits(root)])


def _cgroup_limits(root: Path) -> Iterator[int]:
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # version 1, or 2
        # A limit on any ancestor holds too, and a container sees its own group as the root.
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            if (limit := _read(root / "sys/fs/cgroup" / mount / folder / name)).isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def release_freed() -> None:
    """Give the system what has been freed. Glibc keeps small pieces for the thread that had them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
