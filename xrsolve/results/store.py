"""A result file while its job runs and after: the file itself, and a folder of parts that are still to be merged.

Rewriting the file after every point would make a scan's time grow as the square of its length. So each point,
piece or solver checkpoint goes into a small file of its own in FILE.parts/, and `consolidate` merges them at the end.
"""

from __future__ import annotations

import json
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from glob import escape
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from xrsolve.deck.text import printable
from xrsolve.errors import DamagedError, InputError, StorageError
from xrsolve.results.codec import Tree, as_json_text
from xrsolve.results.hdf5 import read_tree, reading, temporary_beside, write_tree, writing
from xrsolve.results.types import CHARACTERS, Record, Result, Results

Value = TypeVar("Value")

_KINDS = ("points", "checkpoints")


def point_name(index: int) -> str:
    return f"points/{index:06d}"


def checkpoint_name(index: int, what: str) -> str:
    return f"checkpoints/{index:06d}-{what}"


def load_results(path: Path) -> Results:
    """All points that are saved so far, also of a job that is running or was killed."""
    summaries, damaged = _collect(path, _summary, "points")
    with reading(path) as file:
        points = tuple(Result.from_dict(summaries[name]) for name in sorted(summaries))
        identity = json.loads(read_tree(file["identity"]))
        scan = identity.get("scan", {"values": [0]})
        planned = prod(map(len, [scan["values"], *scan.get("across", {}).values()]))
        return Results(points, identity, read_tree(file["deck/given"]), planned, tuple(map(str, damaged)))


def chosen_point(path: Path, index: int | None) -> Result:
    """The finished point of that index, or the only one."""
    points = {point.index: point for point in load_results(path) if point.energy is not None}
    if not points:
        raise InputError(f"{path} has no finished point")
    if (chosen := min(points) if index is None and len(points) == 1 else index) not in points:
        raise InputError(f"{path} has {len(points)} points, from {min(points)} to {max(points)}; choose one by --index")
    return points[chosen]


def load_entry(path: Path, name: str, member: str = ".") -> Any:
    """A point or checkpoint, or one member of it, as a tree; None if there is none."""
    return _collect(path, lambda group: read_tree(group[member]) if member in group else None, name)[0].get(name)


def _summary(group: h5py.Group) -> dict[str, Any]:
    return json.loads(read_tree(group["summary"]))


def _parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def _part_file(path: Path, name: str) -> Path:
    return _parts_folder(path) / f"{name.replace('/', '-')}.h5"


def _part_files(path: Path, kind: str) -> dict[str, Path]:
    return {file.stem.replace("-", "/", 1): file for file in sorted(_parts_folder(path).glob(f"{kind}-*.h5"))}


def _entries(file: h5py.File, kind: str) -> list[str]:
    return [f"{kind}/{name}" for name in file.get(kind, ())]


def _collect(path: Path, read: Callable[[h5py.Group], Value], wanted: str) -> tuple[dict[str, Value], list[Path]]:
    """Read one entry, or all of one kind, and list the damaged parts. A part takes precedence over the file."""
    parts: dict[str, tuple[str, Value]] = {}
    damaged = []
    # Parts first: one that is merged and removed meanwhile is then found in the file.
    for name, part in (_part_files(path, wanted) if wanted in _KINDS else {wanted: _part_file(path, wanted)}).items():
        try:
            with reading(part) as file:
                parts[name] = file.attrs["run"], read(file[name])
        except DamagedError:
            damaged.append(part)
        except InputError:
            if part.exists():
                raise
    with reading(path) as file:
        names = _entries(file, wanted) if wanted in _KINDS else [wanted] if wanted in file else []
        entries = {name: read(file[name]) for name in names}
        return entries | {name: value for name, (run, value) in parts.items() if run == file.attrs["run"]}, damaged


class Store:
    """The one writer of a result file. Nothing on the disk changes until there is something to save."""

    def __init__(self, path: Path, header: Tree, identity: dict[str, Any], resume: bool, force: bool) -> None:
        self.path, self._header, self._force = path, header | {"identity": json.dumps(identity)}, force
        self.saved: dict[int, Result] = {}
        self.damaged: list[Path] = []
        self._run, self._begun = uuid.uuid4().hex, False
        self._checkpoints: set[str] = set()
        self._check_writable()
        if resume and path.exists():
            self._resume(json.loads(self._header["identity"]))
        else:
            self._check_free()

    def save_point(self, record: Record) -> None:
        result = record.result
        numbers = {
            key: getattr(result, key) for key in ("energies", "by_order", "references", "variables", "converged")
        }
        numbers |= {"roots": _root_arrays(result), "couplings": _coupling_arrays(result)}
        self._save(point_name(result.index), record.arrays | numbers | {"summary": as_json_text(result)})
        self.saved[result.index] = result

    def save_checkpoint(self, index: int, what: str, tree: Tree) -> None:
        self._save(checkpoint_name(index, what), tree)

    def checkpoint(self, index: int, what: str) -> Tree | None:
        """A checkpoint of the job that is being resumed."""
        name = checkpoint_name(index, what)
        return load_entry(self.path, name) if name in self._checkpoints else None

    def consolidate(self) -> None:
        """Merge the parts into the file, leaving out the checkpoints of converged points."""
        if not self._begun:
            return
        done = {f"checkpoints/{index:06d}" for index, result in self.saved.items() if result.converged}
        parts = self._parts()
        if parts:
            with writing(self.path) as merged:
                self._write_header(merged)
                for source in [self.path, *parts.values()]:
                    with reading(source) as file:
                        for name in (name for kind in _KINDS for name in _entries(file, kind)):
                            if name.partition("-")[0] not in done and parts.get(name, self.path) == source:
                                file.copy(name, merged.require_group(name.partition("/")[0]))
        self._remove_leftovers()

    def _parts(self) -> dict[str, Path]:
        return {name: file for kind in _KINDS for name, file in _part_files(self.path, kind).items()}

    def _resume(self, identity: dict[str, Any]) -> None:
        earlier = load_results(self.path)
        with reading(self.path) as file:
            if file.attrs["format_version"] < 4:
                identity = _with_one_state_for_auto(identity)
        if changes := list(differences(earlier.identity, identity)):
            shown = "; ".join(changes[:6]) + ("; ..." if len(changes) > 6 else "")
            raise InputError(f"{self.path} is from a different calculation, so it cannot be resumed: {shown}")
        with reading(self.path) as file:
            self._run, self._begun = file.attrs["run"], True
        for name, part in self._parts().items():
            try:
                with reading(part) as file:
                    read_tree(file[name])  # all of it, since it will have to be merged
                    if name.startswith("points"):
                        _summary(file[name])
                    if file.attrs["run"] == self._run:
                        continue
            except DamagedError:
                self.damaged.append(part)
            part.unlink()
        self.saved = {result.index: result for result in (load_results(self.path) if self.damaged else earlier)}
        self._checkpoints = set(_collect(self.path, lambda _: None, "checkpoints")[0])

    def _check_writable(self) -> None:
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"cannot write {self.path}: it is not a regular file")
            probe = temporary_beside(self.path)
            try:
                probe.write_bytes(bytes(512))
            finally:
                with suppress(OSError):
                    probe.unlink()
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}") from None

    def _check_free(self) -> None:
        if self.path.exists() and not self._force:
            raise InputError(
                f"{self.path} exists; continue it with --resume, replace it with --force, or choose -o FILE"
            )

    def _save(self, name: str, tree: Tree) -> None:
        if not self._begun:
            self._check_free()  # again: another job may have taken the name since
            with writing(self.path) as file:
                self._write_header(file)
            self._remove_leftovers()
            self._begun = True
        try:
            _parts_folder(self.path).mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(f"cannot create {_parts_folder(self.path)}: {error.strerror}") from None
        with writing(_part_file(self.path, name)) as file:
            file.attrs["run"] = self._run
            write_tree(file.require_group(name), tree)

    def _write_header(self, file: h5py.File) -> None:
        file.attrs["run"] = self._run
        write_tree(file, self._header | {"table": energy_table([self.saved[index] for index in sorted(self.saved)])})

    def _remove_leftovers(self) -> None:
        """The parts, and temporary files of a job that was killed while writing."""
        shutil.rmtree(_parts_folder(self.path), ignore_errors=True)
        for leftover in self.path.parent.glob(f".{escape(self.path.name)}.{'?' * 12}.tmp"):
            with suppress(OSError):
                leftover.unlink()


def _with_one_state_for_auto(identity: dict[str, Any]) -> dict[str, Any]:
    """A deck's identity as format 3 wrote it, when `many_body.states` took one state of each kind by default."""
    if not (states := identity["many_body"].get("states")):
        return identity
    counts = {key: 1 for key in ("singlets", "triplets", "ions") if states[key] is None}
    return identity | {"many_body": identity["many_body"] | {"states": states | counts}}


def energy_table(points: list[Result]) -> Tree:
    """One array a column and one element a point, with NaN for what a point lacks."""
    table: Tree = {key: np.array([getattr(own, key) for own in points]) for key in ("index", "converged")}
    for key in ("energy", "interaction_energy", "error_estimate"):
        table[key] = np.array([getattr(own, key) for own in points], dtype=float)
    for key in ("variables", "by_order", "references", "interaction_terms"):
        names = dict.fromkeys(name for own in points for name in getattr(own, key))
        table[key] = {name: np.array([getattr(own, key).get(name) for own in points], dtype=float) for name in names}
    return table


def _root_arrays(result: Result) -> Tree:
    """One element a root, with NaN for what is not known."""
    keys, roots = ("energy", "multiplicity", "excitation_energy", "oscillator_strength"), result.roots
    return {key: np.array([getattr(own, key) for own in roots], dtype=float) for key in keys} | {
        "dipole": np.array([own.dipole or [np.nan] * 3 for own in roots]),
        "character": {k: np.array([(own.character or {}).get(k, np.nan) for own in roots]) for k in CHARACTERS},
    }


def _coupling_arrays(result: Result) -> Tree | None:
    if not (own := result.couplings):
        return None
    labels = np.array([printable(label) for label in own["labels"]], dtype=h5py.string_dtype())
    return {"labels": labels, "matrix": np.array(own["matrix"])}


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """Where two identities differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and old and isinstance(old[0], dict):
        yield from differences(dict(enumerate(old)), dict(enumerate(new)), path)
    elif old != new:
        was, now = (text if len(text) <= 60 else text[:57] + "..." for text in map(json.dumps, (old, new)))
        yield f"{path} was {was} and is now {now}"
