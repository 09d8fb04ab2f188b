"""The cores and memory that this process may use: the least of the machine's, its cgroup's and its job's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores(cgroups: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    cores += _numbers(os.environ.get("SLURM_CPUS_PER_TASK", ""))
    for folder in _cgroup_folders("cpu", cgroups, membership):
        # Version 2 has "quota period" in one file, and version 1 a file for each.
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            if len(share := _numbers(" ".join(_read(folder / name) for name in names))) == 2:
                cores.append(math.ceil(share[0] / share[1]))
    return min(cores)


def available_memory_gb(cgroups: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [mb * 2**20 for mb in _numbers(os.environ.get("SLURM_MEM_PER_NODE", ""))]
    for mb in _numbers(os.environ.get("SLURM_MEM_PER_CPU", "")):
        limits.append(mb * 2**20 * available_cores(cgroups, membership))
    for folder in _cgroup_folders("memory", cgroups, membership):
        limits += _numbers(_read(folder / "memory.max")) + _numbers(_read(folder / "memory.limit_in_bytes"))
    return min(limits) / 2**30


def _cgroup_folders(controller: str, cgroups: Path, membership: Path) -> Iterator[Path]:
    """Our own group and all above it, since any of them can set the limit."""
    for line in _read(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (cgroups / controllers / folder for folder in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(text: str) -> list[int]:
    """Only positive numbers: "max", -1 and 0 all mean that there is no limit."""
    return [int(word) for word in text.split() if word.isdigit() and int(word) > 0]
