"""Running the command line as users do, in a process of its own.

A `prefix` is what stands before the command's arguments: XRSOLVE, or Python with some code that runs first. For speed,
most commands are forked from a process that has xrsolve loaded (see fork_server.py). A test of what happens while
Python starts or libraries load needs a cold start, which is a new interpreter.
"""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

TIMEOUT = 280  # seconds; enough for a command that has to compile every kernel on a busy machine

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


class Forkable(list):
    """A prefix [python, "-c", code] that does not need a cold start."""


def patched(code):
    """The prefix that runs `code` and then the command line.

    xrsolve's modules may be loaded by then, so replace a function in the module that calls it.
    """
    return Forkable([sys.executable, "-c", f"{code}\nfrom xrsolve.cli.main import main\nmain()"])


XRSOLVE = patched("")
COLD_XRSOLVE = [sys.executable, "-m", "xrsolve"]


def signalled_at(target, call, number="SIGKILL", setup=""):
    """The prefix of a command that sends itself a signal just before call number `call`, from 1, of `target`.

    `target` is "module.function", with the module through which the function is called. The code `setup` runs first.
    """
    module, _, name = target.rpartition(".")
    return patched(f"""
import importlib, itertools, os, signal
{setup}
module, calls = importlib.import_module("{module}"), itertools.count(1)
original = module.{name}
def counted(*arguments, **keys):
    if next(calls) == {call}:
        os.kill(os.getpid(), signal.{number})
    return original(*arguments, **keys)
module.{name} = counted
""")


def printing_at_exit(expression):
    """The prefix of a cold start that prints `expression` as it exits, to show what it has loaded."""
    return list(patched(f"import atexit, sys, threadpoolctl\natexit.register(lambda: print({expression}))"))


def xrsolve_command(folder, *arguments, status=0, prefix=XRSOLVE, **options):
    """Run a command in `folder`, check its exit status and that it shows no traceback, and return the ended process.

    `options`, such as `env`, are for `subprocess.run`. They make the start a cold one.
    """
    if isinstance(prefix, Forkable) and not options:
        done = _run_forked(folder, prefix[-1], arguments)
    else:
        command = [*prefix, *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=TIMEOUT, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def json_of(folder, *arguments, **options):
    """The parsed output of a command that is run with --json."""
    return json.loads(xrsolve_command(folder, *arguments, "--json", **options).stdout)


def start(folder, *arguments, prefix=COLD_XRSOLVE):
    """Start a command cold, and return its process without waiting for it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*prefix, *arguments], cwd=folder, text=True, **pipes)


def wait_for(condition, seconds=120):
    """Wait until `condition()` is true, and fail if that takes more than `seconds`."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def energies(points):
    """The energies in a scan's JSON."""
    return [point["energy"] for point in points]


@cache
def _fork_server():
    """This process's fork server, which starts with the first command."""
    command = [sys.executable, Path(__file__).with_name("fork_server.py")]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}  # a pool of threads would not survive a fork
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
    atexit.register(server.communicate)  # closes its input, and waits for it to exit
    return server


def _run_forked(folder, code, arguments):
    """What `subprocess.run` gives for `python -c CODE ARGUMENTS`, from a child of the fork server."""
    server = _fork_server()
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        request = {
            "code": code,
            "arguments": arguments,
            "folder": Path(folder).absolute(),
            "environment": dict(os.environ),
            "stdout": stdout.name,
            "stderr": stderr.name,
            "timeout": TIMEOUT,
        }
        print(json.dumps(request, default=os.fspath), file=server.stdin, flush=True)
        status = server.stdout.readline()
        assert status, "the fork server has died; its traceback is in the standard error of the first test that used it"
        return subprocess.CompletedProcess(arguments, int(status), stdout.read(), stderr.read())
