"""A Python process that has xrsolve loaded, and forks a child for each command of a test.

Starting Python and loading PySCF, Numba and matplotlib takes longer than most of the tests' commands. A forked child
skips that, yet is a process with its own folder, environment, output, signals and exit status.

The server reads one request a line from commands.py, as JSON, and answers each with the exit status of its child.
"""

import gc
import importlib
import json
import os
import pkgutil
import signal
import sys

PACKAGES = ("integrals", "calculation", "jobs", "results", "cli")  # `integrals` first, since it sets up PySCF's BLAS


def load_xrsolve():
    """Import what the commands import as they run, and start Numba's run time."""
    for name in PACKAGES:
        package = importlib.import_module(f"xrsolve.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"xrsolve.{name}."):
            if module.name != "xrsolve.integrals.psi4_worker":  # a script for Psi4's own Python
                importlib.import_module(module.name)
    importlib.import_module("pyscf.__all__")  # which PySCF loads during its first SCF
    importlib.import_module("xrsolve.numerics.jit").load_numba()


def serve():
    """Fork for each request. Only a child returns, with its request; the server exits when its input ends."""
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            return json.loads(line)
        _, status = os.waitpid(child, 0)
        print(os.waitstatus_to_exitcode(status), flush=True)
    sys.exit()


def become_command(request):
    """Make this process look like `python -c CODE ARGUMENTS`, started as the request says."""
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    for descriptor, path in enumerate((os.devnull, request["stdout"], request["stderr"])):
        opened = os.open(path, os.O_RDWR)
        os.dup2(opened, descriptor)
        os.close(opened)
    sys.argv = ["-c", *request["arguments"]]
    sys.path[0] = ""
    signal.alarm(request["timeout"])  # ends a command that hangs


if __name__ == "__main__":
    gc.disable()
    load_xrsolve()
    gc.freeze()  # or each child's first sweep would copy all the server's memory
    gc.enable()
    request = serve()
    become_command(request)
    exec(request["code"], {"__name__": "__main__"})
