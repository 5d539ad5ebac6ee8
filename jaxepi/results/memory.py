"""How much memory there is, and the refusal of what would not fit."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """The bytes that this process can still take, within its container's limit if it has one."""
    free = psutil.virtual_memory().available
    for file in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(file).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no such limit, or "max"
            continue
    return max(free, 0)


def require(size: float, what: str, advice: str, *, free: int | None = None) -> None:
    """Refuse something of `size` bytes that would not fit in `free` bytes, by default those of the host."""
    free = available() if free is None else free
    if size > free:
        raise MemoryError(f"{what} would take about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. {advice}")
