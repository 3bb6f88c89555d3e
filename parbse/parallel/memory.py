"""How much memory this process uses, and how much more it may have. Limits are read where Linux has them."""

import math
import os
import re
import resource
import sys
from pathlib import Path

from parbse.errors import InputError

SMALL = 50e6  # bytes that are not worth asking the kernel about
UNTOUCHED = 350e6  # address space that the compiler and BLAS will map but hardly use


def size_text(size: float) -> str:
    """Format a number of bytes in MB, GB or TB."""
    if size < 1e9:
        return f"{size / 1e6:.0f} MB"
    return f"{size / 1e9:.1f} GB" if size < 1e13 else f"{size / 1e12:.3g} TB"


def _field(path: str | Path, name: str) -> float:
    """Return a size in bytes from a file of the kernel's, or NaN if it has no such field."""
    try:
        match = re.search(rf"^{name}:?\s*(\d+)( kB)?$", Path(path).read_text(), re.MULTILINE)
    except OSError:
        return math.nan
    return int(match[1]) * (1024 if match[2] else 1) if match else math.nan


def peak_memory() -> float:
    """Return the most bytes that this process has had resident."""
    # Unlike ru_maxrss, VmHWM does not inherit the peak of the process that started this one.
    peak = _field("/proc/self/status", "VmHWM")
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage if math.isnan(peak) else peak


def resident_memory() -> float:
    """Return the bytes that this process has resident at the moment."""
    resident = _field("/proc/self/status", "VmRSS")
    return peak_memory() if math.isnan(resident) else resident


def headroom(ranks_on_host: int) -> tuple[float, str, bool]:
    """Return the bytes that this rank may still take, the limit's name, and whether the host's ranks share it."""
    limits = [(math.inf, "nothing", False)]
    reserved = 0 if "numba" in sys.modules else UNTOUCHED
    for kind, used, name in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((limit - _field("/proc/self/status", used) - reserved, name, False))
    limits.append((_field("/proc/meminfo", "MemAvailable") / ranks_on_host, "the host's free memory", True))
    limits += [(free / ranks_on_host, "the job's control group", True) for free in _free_in_control_groups()]
    limits.append((_slurm_size("SLURM_MEM_PER_NODE") / ranks_on_host - resident_memory(), "SLURM's --mem", True))
    cpus = _slurm_count("SLURM_CPUS_ON_NODE") / ranks_on_host or _slurm_count("SLURM_CPUS_PER_TASK") or 1
    limits.append((_slurm_size("SLURM_MEM_PER_CPU") * cpus - resident_memory(), "SLURM's --mem-per-cpu", True))
    return min(limit for limit in limits if not math.isnan(limit[0]))


def require(size: float, what: str, remedy: str, ranks_on_host: int = 1) -> None:
    """Refuse `what` before it is allocated, if `size` bytes do not fit on each of a host's ranks."""
    if size > SMALL and not size <= (room := headroom(ranks_on_host))[0]:
        raise InputError(
            f"{what} would need {size_text(size)} of memory, but {room[1]} allows "
            f"{size_text(max(room[0], 0))}. {remedy}"
        )


def _slurm_size(name: str) -> float:
    """Return the bytes of a variable in megabytes or like 64G, or NaN if it is unset, unreadable or 0 (no limit)."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT]?)(?:I?B)?\s*", os.environ.get(name, "").upper())
    return (float(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")) if match else 0) or math.nan


def _slurm_count(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _free_in_control_groups() -> list[float]:
    """Return the free bytes of this process's memory control group and of each group above it."""
    try:
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    free = []
    for _, controllers, group in memberships:
        if controllers not in ("", "memory"):
            continue
        limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        for level in (Path(group), *Path(group).parents):
            folder = Path("/sys/fs/cgroup", controllers, str(level).lstrip("/"))
            free.append(_field(folder / limit, "") - _field(folder / "memory.stat", used))
    return free
