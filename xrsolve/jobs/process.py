"""Settings of a whole process, for the command line and the workers. A program that imports xrsolve keeps its own."""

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
    gc.set_threshold(100_000)  # the libraries make millions of lasting objects; sweeping is a third of a small run
    if platform.libc_ver()[0] == "glibc":  # fresh pages take a sixth of the time of a solve of some seconds
        for option, value in ALLOCATOR_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)
