"""Running the command line as users do."""

import json
import subprocess
import sys
import time

XRSOLVE = [sys.executable, "-m", "xrsolve"]

SMALL_DECK = """\
title: H2-He
basis: 6-31g
integrals: pyscf
variables: {R: 3.0}
fragments:
  - geometry: |
      H 0 0 0
      H 0.1 0.2 -0.72
  - geometry: He 0.4 0 R
"""
CLUSTER_DECK = SMALL_DECK + "  - geometry: He 2.5 0.3 1\n  - geometry: He -2.4 1 1\nmany_body: {bodies: 2}\n"


def xrsolve_command(folder, *arguments, status=0, prefix=XRSOLVE, **options):
    done = subprocess.run([*prefix, *arguments], cwd=folder, capture_output=True, text=True, timeout=280, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def json_of(folder, *arguments, **options):
    return json.loads(xrsolve_command(folder, *arguments, "--json", **options).stdout)


def start(folder, *arguments, prefix=XRSOLVE):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*prefix, *arguments], cwd=folder, text=True, **pipes)


def patched(code):
    """The command line, with some code run first."""
    return [sys.executable, "-c", f"{code}\nfrom xrsolve.cli.main import main\nmain()"]


def signalled_at(target, call, number="SIGKILL"):
    """A command line that sends itself a signal just before that call of a function."""
    module, _, name = target.rpartition(".")
    return patched(f"""
import importlib, itertools, os, signal
module, calls = importlib.import_module("{module}"), itertools.count(1)
original = module.{name}
def counted(*arguments, **keys):
    if next(calls) == {call}:
        os.kill(os.getpid(), signal.{number})
    return original(*arguments, **keys)
module.{name} = counted
""")


def printing_at_exit(expression):
    return patched(f"import atexit, sys, threadpoolctl\natexit.register(lambda: print({expression}))")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def energies(points):
    return [point["energy"] for point in points]
