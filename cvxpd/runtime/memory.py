"""How much memory a factorisation may take."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
#: The files that limit a control group's memory, by the type of its file system.
_LIMIT_FILES = {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max", "memory.high"]}


def memory_budget() -> float:
    """In bytes: a quarter of the tightest limit. It is read afresh each time, since a limit can be set at any time."""
    return max(min([_machine_memory(), *_cgroup_limits(), *_room_under_rlimits()]), 0) / 4


def affordable(numbers: float) -> bool:
    """Whether so many floating-point numbers fit in the budget. Small counts need no look at the machine."""
    return numbers < 4e6 or 8 * numbers <= memory_budget()


def _machine_memory() -> float:
    """The physical memory in bytes, or 8 GB if that is not known."""
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return 8e9


def _room_under_rlimits() -> Iterator[int]:
    """The limits on the address space and on data, less what the process has mapped already."""
    if sys.platform == "win32":
        return
    import resource

    for kind, name in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = (int(line.split()[1]) for line in _lines(_PROCESS / "status") if line.startswith(name))
            yield limit - 1024 * next(used, 0)


def _cgroup_limits() -> Iterator[int]:
    for path in _limit_files(_PROCESS, *_lines(_PROCESS / "cgroup")):
        yield from map(int, filter(str.isdecimal, _lines(path)))


@cache
def _limit_files(process: Path, *memberships: str) -> list[Path]:
    """The files that limit the memory of the process's control groups, and of all the groups above them."""
    groups, paths = {}, list[Path]()
    for line in memberships:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, root, mount in _cgroup_mounts(process):
        group = groups.get(kind, PurePosixPath(root))
        steps = group.relative_to(root).parts if group.is_relative_to(root) else ()
        for depth in range(len(steps) + 1):
            paths += [mount.joinpath(*steps[:depth], name) for name in _LIMIT_FILES[kind]]
    return paths


def _cgroup_mounts(process: Path) -> set[tuple[str, str, Path]]:
    """The type, the top group and the folder of each hierarchy. A container may be shown only its own branch."""
    mounts = {("cgroup2", "/", _CGROUPS), ("cgroup", "/", _CGROUPS / "memory")}
    for line in _lines(process / "mountinfo"):
        place, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in _LIMIT_FILES:
            root, folder = place.split()[3:5]
            mounts.add((kind, root, Path(folder)))
    return mounts


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
