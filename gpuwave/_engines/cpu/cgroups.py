"""The limits that Linux's control groups put on this process, in version 1 or 2. Containers and batch jobs use them."""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")
# (limit, usage, the entry in memory.stat for cache that can be dropped), for versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# The files that together hold the CPU time allowed in a period, and then that period, for versions 2 and 1.
_CPU_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")


def memory_rooms() -> Iterator[int]:
    """The bytes left under each limit on memory."""
    for folder in _groups("memory"):
        for limit, usage, cache in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # No such group, or its limit is "max".
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield max(room + _statistics(folder).get(cache, 0), 0)


def cpu_quotas() -> Iterator[int]:
    """Each limit on CPU time, in cores, rounded up."""
    for folder in _groups("cpu"):
        for names in _CPU_FILES:
            with suppress(OSError, ValueError):  # No such group, or its quota is "max".
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:  # Version 1 has -1 for none.
                    yield ceil(quota / period)


def _statistics(folder: Path) -> dict[str, int]:
    """The entries of a group's memory.stat; none if it has no such file, as in some sandboxes."""
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
    except OSError:
        return {}
    return {name: int(value) for name, value in map(str.split, lines)}


def _groups(controller: str) -> list[Path]:
    """The folders of the process's group for a `controller`, and of all above it: any of them may hold the limit.

    In a container, the root may be the group itself, and the others are then missing.
    """
    try:
        memberships = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        memberships = []
    folders = [_ROOT, _ROOT / controller]
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group = PurePosixPath(path.lstrip("/"))
        # Version 2 names no controllers. Version 1 mounts them under their joint name, or under each one's.
        mounts = {controllers, controller} if controllers else {""}
        folders += [_ROOT / mount / above for mount in mounts for above in (group, *group.parents)]
    return list(dict.fromkeys(folders))
