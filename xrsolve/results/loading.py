"""Reading a result file, also while its job runs or after it was killed.

A file's *entries* are its points and its checkpoints, with names like points/000003. Until a job ends, each new entry
is a small file in the folder FILE.parts/, a *part*. The file and its parts carry the attribute `run`, a random name by
which the parts of a job that was replaced are told apart, and ignored.
"""

import json
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import h5py

from xrsolve.errors import DamagedError, InputError
from xrsolve.results.hdf5 import read_tree, reading
from xrsolve.results.types import Result, Results

Value = TypeVar("Value")

ENTRY_KINDS = ("points", "checkpoints")


def point_name(index: int) -> str:
    """The name of the entry for a scan's point number `index`. A single calculation is point 0."""
    return f"points/{index:06d}"


def checkpoint_name(index: int, what: str) -> str:
    """The name of the entry for the checkpoint `what` of point number `index`."""
    return f"checkpoints/{index:06d}-{what}"


def load_results(path: Path) -> Results:
    """All points that are saved so far, without their arrays."""
    summaries, damaged = read_entries(path, read_summary, "points")
    with reading(path) as file:  # which also reports a summary that cannot be restored as damage to the file
        points = tuple(Result.from_dict(summaries[name]) for name in sorted(summaries))
        identity = json.loads(read_tree(file["identity"]))
        scan = identity.get("scan", {"values": [0]})
        axes = [scan["values"], *scan.get("across", {}).values()]
        planned = prod(map(len, axes))
        return Results(points, identity, read_tree(file["deck/given"]), planned, tuple(map(str, damaged)))


def chosen_point(path: Path, index: int | None) -> Result:
    """The file's finished point number `index` or, without an index, its only finished point."""
    points = {point.index: point for point in load_results(path) if point.energy is not None}
    if not points:
        raise InputError(f"{path} has no finished point")
    if index is None and len(points) == 1:
        (index,) = points
    if index not in points:
        raise InputError(f"{path} has {len(points)} points, from {min(points)} to {max(points)}; choose one by --index")
    return points[index]


def averaged_points(path: Path, index: int | None) -> tuple[list[Result], list[str]]:
    """The points that a spectrum is averaged over, and their warnings.

    They are the converged ones of a scan over frames, unless an `index` is given, and otherwise the `chosen_point`.
    """
    results = load_results(path)
    if index is not None or not results.is_over_frames:
        point = chosen_point(path, index)
        return [point], point.warnings
    points = [point for point in results if point.converged]
    if not points:
        raise InputError(f"{path} has no converged frame")
    warnings = list(dict.fromkeys(warning for point in points for warning in point.warnings))
    if len(points) < results.planned:
        warnings.insert(
            0, f"the average is over {len(points)} of {results.planned} frames; the others have no good result"
        )
    return points, warnings


def load_entry(path: Path, name: str, member: str = ".") -> Any:
    """The entry `name`, or one `member` of it, as a tree or a leaf of one; None if the file does not have it."""

    def read_member(group: h5py.Group) -> Any:
        return read_tree(group[member]) if member in group else None

    entries, _ = read_entries(path, read_member, name)
    return entries.get(name)


def read_summary(point: h5py.Group) -> Any:
    """The JSON fields of a point's `Result`."""
    return json.loads(read_tree(point["summary"]))


def parts_folder(path: Path) -> Path:
    """The folder for the parts of the result file `path`."""
    return path.with_name(path.name + ".parts")


def part_file(path: Path, name: str) -> Path:
    """The part that holds the entry `name` until it is merged into the result file `path`."""
    return parts_folder(path) / f"{name.replace('/', '-')}.h5"


def part_files(path: Path, kind: str) -> dict[str, Path]:
    """The existing parts of one of the `ENTRY_KINDS`, by the names of their entries."""
    return {file.stem.replace("-", "/", 1): file for file in sorted(parts_folder(path).glob(f"{kind}-*.h5"))}


def entry_names(file: h5py.File, kind: str) -> list[str]:
    """The names of an open file's entries of one of the `ENTRY_KINDS`."""
    return [f"{kind}/{name}" for name in file.get(kind, ())]


def read_entries(path: Path, read: Callable[[h5py.Group], Value], wanted: str) -> tuple[dict[str, Value], list[Path]]:
    """What `read` gives for each `wanted` entry, by name, and the parts that are damaged.

    `wanted` is one entry's name, or one of the `ENTRY_KINDS`. A part takes precedence over the same entry in the file.
    """
    all_of_a_kind = wanted in ENTRY_KINDS
    parts = part_files(path, wanted) if all_of_a_kind else {wanted: part_file(path, wanted)}
    from_parts: dict[str, tuple[str, Value]] = {}
    damaged = []
    for name, part in parts.items():  # before the file: a part that is merged and removed meanwhile is then in that
        try:
            with reading(part) as file:
                from_parts[name] = file.attrs["run"], read(file[name])
        except DamagedError:
            damaged.append(part)
        except InputError:
            if part.exists():
                raise
    with reading(path) as file:
        names = entry_names(file, wanted) if all_of_a_kind else [wanted]
        entries = {name: read(file[name]) for name in names if name in file}
        entries |= {name: value for name, (run, value) in from_parts.items() if run == file.attrs["run"]}
        return entries, damaged
