"""A whole job: its points in turn or on workers, saved as they come by this process alone."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from xrsolve.calculation.checkpoints import Checkpoints, is_final
from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.point import failed_point, solve_point
from xrsolve.calculation.sizes import check_fits, estimate
from xrsolve.calculation.stored_forms import SOLVER, StoredSnapshot
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.resolved import Deck
from xrsolve.errors import StorageError, XRError
from xrsolve.jobs.executor import Executor, SerialExecutor, attempt, dask_executor
from xrsolve.jobs.library import JobLibrary
from xrsolve.jobs.options import Options, Scan
from xrsolve.jobs.outdated import fault_of, with_defaults_of_file
from xrsolve.jobs.point_names import PointNames
from xrsolve.jobs.relay import RelayingExecutor
from xrsolve.jobs.resources import Resources
from xrsolve.jobs.reuse import Reuse
from xrsolve.jobs.runner import PieceRunner, runner_in_place
from xrsolve.jobs.signals import stop_if_asked, uninterrupted
from xrsolve.numerics.activity import listening
from xrsolve.numerics.compiling import check_compiler, compiler
from xrsolve.numerics.jit import load_numba
from xrsolve.numerics.parallel import threaded
from xrsolve.optimize.problem import Observer, Snapshot, unobserved
from xrsolve.results.codec import Tree, numbered
from xrsolve.results.piece_names import NAME, USES
from xrsolve.results.store import Store
from xrsolve.results.types import Record, Result, Results
from xrsolve.version import __version__

CHECKPOINT_SECONDS = 30.0  # the least time between two checkpoints of one optimization
COMPILING = "compiling kernels for this processor, which takes about half a minute and is needed only once"


class Job:
    """The points of one deck, with the file that they are saved to. Making one checks that it can be run."""

    def __init__(self, deck: Deck, output: Path | None, options: Options, scan: Scan | None = None) -> None:
        check_compiler()
        self.plan = Plan.of(with_defaults_of_file(deck, output) if output and options.resume else deck)
        self.options = options
        self.scan = scan
        self.progress = options.progress
        self.indices = _indices_of(scan)
        self.resources = Resources.of(options.threads, options.memory)
        is_divisible = len(self.indices) > 1 or not self.plan.method.solves_whole
        self.parallel = is_divisible and (options.jobs > 1 or options.scheduler is not None)
        self.share = self.resources.shared_by(options.jobs if self.parallel else 1)  # of each worker

        sizes = estimate(self.plan)
        if not (self.parallel and options.scheduler and options.memory is None):  # a cluster's nodes have their own
            check_fits(self.plan, sizes, self.share.memory)
        self.identity = _identity_of(self.plan, scan)
        self.names = PointNames(self.plan, self.resources.memory)
        self.reuse = Reuse(options, output, self.names)
        self.store = None
        if output:
            header = _header_of(self.plan)
            self.store = Store(output, header, self.identity, options.resume, options.force, self.reuse.inherited())
        self.library = JobLibrary(self.store, self.reuse.files)
        self._told_notes: set[str] = set()
        self._latest: tuple[int, Snapshot] | None = None  # a point's index and its solver's state, if not yet saved

    def run(self) -> Results:
        """Compute the points that the file lacks. However that ends, all that is finished is in the file."""
        saved = self.store.saved if self.store else {}
        faults = {index: fault_of(self.plan, result) for index, result in saved.items() if result.converged}
        results = {index: saved[index] for index, fault in faults.items() if fault is None}
        waiting = [index for index in self.indices if index not in results]
        self.progress.started(len(self.indices) - len(waiting), len(self.indices))
        self._tell(self.plan.deck.notes)
        for fault in dict.fromkeys(filter(None, faults.values())):
            self.progress.warning(f"the saved points are done again: {fault}", {})
        for part in self.store.damaged if self.store else ():
            self.progress.warning(f"{part} is damaged, and its work is done again", {})
        self.reuse.warn_of_faults()
        try:
            results |= self._reused_points(waiting)
            waiting = [index for index in waiting if index not in results]
            with ExitStack() as stack:
                stack.enter_context(compiler.announced(partial(self.progress.note, COMPILING)))
                for index, record in self._records(waiting, stack) if waiting else ():
                    results[index] = self._accept(index, record)
        except StorageError:  # merging needs more room still, and the parts are safe as they are
            raise
        except BaseException:
            self._close()
            raise
        self._close()
        self._tell(self.reuse.unused_notes())
        planned = self.scan.size if self.scan else 1
        return Results(tuple(results[index] for index in self.indices), self.identity, self.plan.deck.text, planned)

    def _reused_points(self, indices: list[int]) -> dict[int, Result]:
        """Those of the points that earlier files have, each saved like one that was computed."""
        results = {}
        for index in indices if self.reuse.files else ():
            if record := self.reuse.point(self.library, self._plan_of(index)):
                results[index] = self._accept(index, record)
        if results and len(self.indices) > 1:
            self.progress.note(f"{len(results)} of {len(self.indices)} points were reused")
        return results

    def _records(self, indices: list[int], stack: ExitStack) -> Iterator[tuple[int, Record | XRError]]:
        """Each point's index with its record or its error, as they come.

        Workers take whole points of `direct`, and the groups of other methods, whose points are put together here.
        """
        workspace = Workspace(self.plan.integrals, self.resources.memory, self.resources.threads)
        stack.enter_context(closing(workspace.backend))
        stack.enter_context(threaded(self.resources.threads))
        stack.enter_context(listening(self._activity))
        workers = cache(partial(self._workers, stack)) if self.parallel else None
        if workers and self.plan.method.solves_whole:
            plans = ((index, self._plan_of(index)) for index in indices)
            yield from self._relaying(workers).map(_point_on_worker, plans)
            return
        if workers and self.options.scheduler:  # this may be a login node, so all pieces go there
            workers()
        workspace.backend.start()
        load_numba()  # while Psi4 loads
        for index in indices:
            plan = self._plan_of(index)
            checkpoints = self._checkpoints(index)
            workspace.warn = partial(self.progress.warning, variables=dict(plan.deck.keys.variables))
            workspace.report, workspace.checkpoints = self._report, checkpoints
            relaying = partial(self._relaying, workers, index) if workers else None
            executor = relaying() if relaying and self.options.scheduler else SerialExecutor(workspace)
            runner = PieceRunner(executor, checkpoints, self.progress.pieces, relaying)
            saved = checkpoints.load(SOLVER)
            start = saved.snapshot() if saved else None
            yield index, attempt(partial(_traced_point, workspace, plan, runner, _Watcher(self, index), start))

    def _workers(self, stack: ExitStack) -> Executor:
        """Start or reach the workers. By default, a cluster's use all of their nodes' cores and memory."""
        options = self.options
        local = options.scheduler is None
        threads = self.share.threads if local or options.threads else None
        memory = self.share.memory if local or options.memory else None
        return stack.enter_context(dask_executor(options.jobs, options.scheduler, self.plan.integrals, threads, memory))

    def _relaying(self, workers: Callable[[], Executor], index: int | None = None) -> Executor:
        """The workers, with access to saved work. Their tasks are pieces of point `index`, or else whole points."""
        if not (self.store or self.reuse.files):
            return workers()
        return RelayingExecutor(
            workers(), self.library, lambda key: self._checkpoints(key if index is None else index).shelf
        )

    def _tell(self, notes: Iterable[str]) -> None:
        """Show each note once. Some are known only with a point's orbitals."""
        for note in notes:
            if note not in self._told_notes and not self.reuse.is_fault(note):
                self._told_notes.add(note)
                self.progress.note(note)

    def _report(self, text: str) -> None:
        self.progress.step(text)
        stop_if_asked()

    def _activity(self, text: str) -> None:
        self.progress.activity(text)
        stop_if_asked()

    def _checkpoints(self, index: int) -> Checkpoints:
        if self.store:
            return Checkpoints(_PointShelf(self.store, index), self.library)
        return Checkpoints(None, self.library if self.reuse.files else None)

    def _plan_of(self, index: int) -> Plan:
        """The plan at one point of the scan."""
        return replace(self.plan, scan_start=self.scan.point(0)).at(self.scan.point(index)) if self.scan else self.plan

    def _accept(self, index: int, record: Record | XRError) -> Result:
        """Save and announce a finished point. An error ends a single point, and is only recorded in a scan."""
        if isinstance(record, XRError):
            self._latest = None
            if self.scan is None or isinstance(record, StorageError):
                raise record
            record = failed_point(self._plan_of(index), record)
        notes = self.reuse.notes(self.library) + (self.reuse.unused_notes() if len(self.indices) == 1 else [])
        result = replace(record.result, index=index, notes=record.result.notes + notes)
        with uninterrupted():
            if result.converged:
                self._latest = None
            if self.store:
                name = self.names.of(self._plan_of(index)) if is_final(result) else None
                self.store.save_point(Record(result, record.arrays | ({NAME: name} if name else {})))
            self.save_latest()
            self._tell(result.notes)
            self.progress.finished(result)
        return result

    def remember(self, index: int, snapshot: Snapshot) -> None:
        """Keep the solver's latest state, to be saved if the job is stopped."""
        self._latest = index, snapshot

    def save_latest(self) -> None:
        """Write the solver's latest state to the file, as its point's checkpoint."""
        with uninterrupted():
            if self.store and self._latest:
                index, snapshot = self._latest
                self._checkpoints(index).save(SOLVER, None, StoredSnapshot.of(snapshot))
            self._latest = None

    def _close(self) -> None:
        with uninterrupted():
            self.save_latest()
            if self.store:
                self.store.consolidate()


def _indices_of(scan: Scan | None) -> Sequence[int]:
    """The numbers of the points to compute: all of a scan's, or the one that a job array's task was given."""
    if scan is None:
        return [0]
    return range(scan.size) if scan.index is None else [scan.index]


def _identity_of(plan: Plan, scan: Scan | None) -> dict[str, Any]:
    """The plan's identity, with a scan's values in place of those that the deck gives its variables."""
    identity = plan.identity()
    if scan is not None:
        identity["variables"] |= dict.fromkeys(scan.axes, "scanned")
        identity["scan"] = {"variable": scan.variable, "values": list(scan.values)}
        if scan.across:
            identity["scan"]["across"] = dict(scan.across)
    return identity


def _header_of(plan: Plan) -> Tree:
    """What a result file says of its whole job: the deck, the basis, and the versions of the software."""
    basis = {element: numbered([asdict(shell) for shell in shells]) for element, shells in plan.shells.items()}
    potentials = {
        element: {"electrons": potential.electrons, "terms": np.array(potential.terms)}
        for element, potential in plan.potentials.items()
    }
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pyscf", "h5py")}
    return {
        "deck": {
            "given": plan.deck.text,
            "overrides": "\n".join(plan.deck.overrides),
            "resolved": plan.resolved_text(),
        },
        "versions": {"xrsolve": __version__, "python": platform.python_version()} | libraries,
        "basis": basis or None,
        "potentials": potentials or None,
    }


def _point_on_worker(workspace: Workspace, plan: Plan) -> Record:
    """Solve a point on a worker. That writes no file, so nothing of its point is saved until it ends."""
    return _traced_point(workspace, plan, runner_in_place(workspace))


def _traced_point(
    workspace: Workspace, plan: Plan, runner: Runner, observe: Observer = unobserved, start: Snapshot | None = None
) -> Record:
    """The record of `solve_point`, with the names of the pieces that went into it."""
    with workspace.checkpoints.tracing() as uses:
        record = solve_point(workspace, plan, runner, observe, start)
    return Record(record.result, record.arrays | {USES: "\n".join(uses)})


class _Watcher:
    """The solver's observer: reports each iteration, and saves one now and then."""

    def __init__(self, job: Job, index: int) -> None:
        self._job = job
        self._index = index
        self._saved_at = monotonic()

    def __call__(self, snapshot: Snapshot) -> None:
        self._job.remember(self._index, snapshot)
        if monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            self._job.save_latest()
            self._saved_at = monotonic()
        history = snapshot.history
        change = float(history[-1].energies[0] - history[-2].energies[0]) if len(history) > 1 else None
        self._job.progress.iteration(len(history), change, history[-1].states)
        stop_if_asked()


@dataclass(frozen=True)
class _PointShelf:
    """The checkpoints of one scan point in the result file, looked up by name."""

    store: Store
    index: int

    def get(self, name: str) -> Tree | None:
        return self.store.checkpoint(self.index, name)

    def __setitem__(self, name: str, tree: Tree) -> None:
        with uninterrupted():
            self.store.save_checkpoint(self.index, name, tree)
