"""The cores and memory that a job may use."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from xrsolve.deck.text import quoted
from xrsolve.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
USABLE_SHARE = 0.9  # of the machine's or the batch job's memory
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Resources:
    threads: int
    memory: int  # bytes

    @classmethod
    def of(cls, threads: int | None = None, memory: int | str | None = None) -> "Resources":
        """What was asked for, and otherwise what the batch system or the machine allows."""
        if threads is not None and threads < 1:
            raise InputError(f"threads must be 1 or more, not {threads}")
        size = parse_size(memory) if isinstance(memory, str) else memory
        return cls(threads or default_threads(), default_memory() if size is None else size)

    def shared_by(self, jobs: int) -> "Resources":
        return Resources(max(1, self.threads // jobs), self.memory // jobs)


def parse_size(text: str) -> int:
    """Bytes from 8GB, 500 MB, 1.5GiB or 8G."""
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+) *([kmgt])(i?)b?", text.strip().lower())
    if match is None or not float(match[1]):
        raise InputError(f"memory {quoted(text)} is not a size such as 8GB or 500MB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2])))


def default_threads(ignore_omp: bool = False) -> int:
    if count := _from_environment("SLURM_CPUS_PER_TASK") or (not ignore_omp and _from_environment("OMP_NUM_THREADS")):
        return count
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(visible, _allotted_cores() or visible)


def default_memory() -> int:
    cpus = _from_environment("SLURM_CPUS_ON_NODE") or _slurm_tasks() * (_from_environment("SLURM_CPUS_PER_TASK") or 1)
    megabytes = _from_environment("SLURM_MEM_PER_NODE"), cpus * _from_environment("SLURM_MEM_PER_CPU")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    return int(USABLE_SHARE * min(filter(None, [*limits, *(2**20 * own // _slurm_tasks() for own in megabytes)])))


def _allotted_cores() -> int:
    """On this node, or 0 outside a batch job. Those of LSF and SGE are for all the job's hosts."""
    lsf = re.match(r"\s*\S+\s+([0-9]{1,9})", os.environ.get("LSB_MCPU_HOSTS", ""))  # "host slots host slots ..."
    return (
        -(-_from_environment("SLURM_CPUS_ON_NODE") // _slurm_tasks())
        or _from_environment("NCPUS") * ("PBS_JOBID" in os.environ)
        or _from_environment("PBS_NUM_PPN")
        or (int(lsf[1]) if lsf else _from_environment("LSB_DJOB_NUMPROC"))
        or _from_environment("NSLOTS") // (_from_environment("NHOSTS") or 1)
    )


def _slurm_tasks() -> int:
    """How many copies of this program srun has started on the node."""
    return _from_environment("SLURM_STEP_TASKS_PER_NODE") or 1


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of all above it, in version 2 and in version 1."""
    try:
        own = OWN_CGROUPS.read_text(errors="replace")
    except OSError:
        own = ""
    for controller, folder, file in (("", "", "memory.max"), ("memory", "memory", "memory.limit_in_bytes")):
        lines = (line.split(":", 2) for line in own.splitlines() if line.count(":") > 1)
        group = Path(next((path.lstrip("/") for _, names, path in lines if controller in names.split(",")), ""))
        for path in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((CGROUPS / folder / path / file).read_text())


def _from_environment(name: str) -> int:
    """The number that a variable starts with (OMP_NUM_THREADS may be a list), or 0."""
    match = re.match(r"\s*([0-9]{1,9})", os.environ.get(name, ""))
    return int(match[1]) if match else 0
