"""The cores and memory that a job may use: those asked for, or else those that the batch system or machine gives."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path

from xrsolve.deck.text import quoted
from xrsolve.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
USABLE_SHARE = 0.9  # of the machine's or the batch job's memory; a job that took it all would risk being killed
# Linux limits the memory of a batch job or a container through its control group.
CGROUPS = Path("/sys/fs/cgroup")  # a folder for each group, with its limits
PROCESS_CGROUPS = Path("/proc/self/cgroup")  # this process's groups, in lines of "number:controllers:path"


@dataclass(frozen=True)
class Resources:
    """The cores and the memory of a job, or of one of its tasks."""

    threads: int
    memory: int  # bytes

    @classmethod
    def of(cls, threads: int | None = None, memory: int | str | None = None) -> "Resources":
        """The resources that were asked for, with the batch system's or the machine's in place of None."""
        if threads is not None and threads < 1:
            raise InputError(f"threads must be 1 or more, not {threads}")
        size = parse_size(memory) if isinstance(memory, str) else memory
        return cls(threads or default_threads(), default_memory() if size is None else size)

    def shared_by(self, jobs: int) -> "Resources":
        """The equal share of each of `jobs` workers, which has at least one thread."""
        return Resources(max(1, self.threads // jobs), self.memory // jobs)


def parse_size(text: str) -> int:
    """The bytes in a size such as 8GB, 500 MB, 1.5GiB or 8G. A GB has 1000³ bytes, and a GiB 1024³."""
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+) *([kmgt])(i?)b?", text.strip().lower())
    if match is None or not float(match[1]):
        raise InputError(f"memory {quoted(text)} is not a size such as 8GB or 500MB")
    number, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return int(float(number) * base ** (1 + "kmgt".index(prefix)))


def default_threads(ignore_omp: bool = False) -> int:
    """The number of threads without --threads.

    SLURM_CPUS_PER_TASK counts first, then OMP_NUM_THREADS, and then the cores that a batch system has allotted, up to
    those that this process may run on.
    """
    requested = _from_environment("SLURM_CPUS_PER_TASK")
    if not requested and not ignore_omp:
        requested = _from_environment("OMP_NUM_THREADS")
    if requested:
        return requested
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(visible, _allotted_cores() or visible)


def default_memory() -> int:
    """The bytes to use without --memory: most of the least that the machine, the control groups and SLURM allow."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [physical, *_cgroup_limits(), *_slurm_limits()]
    return int(USABLE_SHARE * min(limit for limit in limits if limit))


def _allotted_cores() -> int:
    """The cores that a batch system has allotted to this process on this node, or 0 outside a batch job."""
    slurm = ceil(_from_environment("SLURM_CPUS_ON_NODE") / _slurm_tasks())
    pbs = _from_environment("NCPUS") if "PBS_JOBID" in os.environ else 0  # the name alone is too common to trust
    torque = _from_environment("PBS_NUM_PPN")
    # LSB_DJOB_NUMPROC and NSLOTS count the cores on all the job's hosts.
    first_host = re.match(r"\s*\S+\s+([0-9]{1,9})", os.environ.get("LSB_MCPU_HOSTS", ""))  # "host slots host slots ..."
    lsf = int(first_host[1]) if first_host else _from_environment("LSB_DJOB_NUMPROC")
    sge = _from_environment("NSLOTS") // (_from_environment("NHOSTS") or 1)
    return slurm or pbs or torque or lsf or sge


def _slurm_tasks() -> int:
    """The number of copies of this program that srun has started on the node."""
    return _from_environment("SLURM_STEP_TASKS_PER_NODE") or 1


def _slurm_limits() -> list[int]:
    """This process's share, in bytes, of SLURM's memory per node and of its memory per CPU. 0 means no limit."""
    tasks = _slurm_tasks()
    cpus = _from_environment("SLURM_CPUS_ON_NODE") or tasks * (_from_environment("SLURM_CPUS_PER_TASK") or 1)
    node_mebibytes = _from_environment("SLURM_MEM_PER_NODE"), cpus * _from_environment("SLURM_MEM_PER_CPU")
    return [2**20 * mebibytes // tasks for mebibytes in node_mebibytes]


def _cgroup_limits() -> Iterator[int]:
    """The memory limits, in bytes, of this process's control group and of all the groups above it."""
    try:
        membership = PROCESS_CGROUPS.read_text(errors="replace")
    except OSError:
        membership = ""
    entries = [line.split(":", 2) for line in membership.splitlines() if line.count(":") > 1]
    # Version 2 has one tree of groups, and names no controller. Version 1 has a tree for each controller.
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        paths = (path.lstrip("/") for _, controllers, path in entries if controller in controllers.split(","))
        group = Path(next(paths, ""))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((CGROUPS / controller / folder / file).read_text())


def _from_environment(name: str) -> int:
    """The number that a variable starts with (OMP_NUM_THREADS may be a list), or 0."""
    match = re.match(r"\s*([0-9]{1,9})", os.environ.get(name, ""))
    return int(match[1]) if match else 0
