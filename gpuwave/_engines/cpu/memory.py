"""How much host memory is left."""

from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
# (limit, usage, statistics, the entry there for cache that can be dropped), for cgroups v2 and v1.
_LAYOUTS = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat", "total_inactive_file"),
)


def free_host_memory() -> int:
    """The bytes available to this process, within the limits of its container, its batch job and ``ulimit -v``."""
    import psutil

    rooms = [psutil.virtual_memory().available, *(room for folder in _groups() for room in _room_in(folder))]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(max(limit - process.memory_info().vms, 0))
    return min(rooms)


def _groups() -> list[Path]:
    """The process's own control group and all above it: any of them may hold the limit."""
    try:
        entries = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return [_CGROUP]
    innermost = next((Path(entry[3:].lstrip("/")) for entry in entries if entry.startswith("0::")), Path())
    return [_CGROUP / group for group in (innermost, *innermost.parents)]


def _room_in(folder: Path) -> list[int]:
    """The bytes left under the memory limit of the control group in `folder`; an empty list if it has none."""
    rooms = []
    for limit, usage, statistics, cache in _LAYOUTS:
        try:
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            entries = dict(line.split() for line in (folder / statistics).read_text().splitlines())
        except (OSError, ValueError):  # No such group, or its limit is "max".
            continue
        rooms.append(max(room + int(entries.get(cache, 0)), 0))
    return rooms
