"""Settings of a whole process, for the command line and the workers. A program that imports xrsolve is left alone."""

import ctypes
import gc
import platform

# Options of glibc's `mallopt`, by their numbers in malloc.h, with their values.
ALLOCATOR_OPTIONS = {
    -1: 2**27,  # M_TRIM_THRESHOLD: the freed bytes that are kept for later arrays
    -3: 2**25,  # M_MMAP_THRESHOLD: arrays from this many bytes on are given back as soon as they are freed
    -8: 1,  # M_ARENA_MAX: one thread can take what another has freed
}


def tune_process() -> None:
    """Make this process collect garbage seldom, and fill freed memory before it asks the system for more."""
    gc.set_threshold(100_000)  # sweeping the libraries' millions of lasting objects took a third of a small run
    # With glibc's defaults, a solve of some seconds spends a sixth of its time on fetching fresh pages of memory.
    if platform.libc_ver()[0] == "glibc":
        for option, value in ALLOCATOR_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)
