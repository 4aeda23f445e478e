"""The cores and memory that a job may use."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from xrsolve.deck.text import quoted
from xrsolve.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
USABLE_SHARE = 0.9  # of the machine's or the batch job's memory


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


def default_threads() -> int:
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        if count := _from_environment(name):
            return count
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(2**20 * _from_environment("SLURM_MEM_PER_NODE"))
    limits.append(2**20 * _from_environment("SLURM_MEM_PER_CPU") * default_threads())
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return int(USABLE_SHARE * min(filter(None, limits)))


def _from_environment(name: str) -> int:
    """The number that a variable starts with (OMP_NUM_THREADS may be a list), or 0."""
    match = re.match(r"\s*([0-9]{1,9})", os.environ.get(name, ""))
    return int(match[1]) if match else 0
