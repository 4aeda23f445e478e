"""The points that a scan planned and that none of its files holds, as after a job array of which some tasks died."""

import json
from collections.abc import Sequence
from itertools import product

from xrsolve.results.curves import by_calculation
from xrsolve.results.types import Results

MOST_NAMED = 20  # missing points that a note names by their variables, in a few lines; it gives the indices of all


def missing_point_notes(files: Sequence[Results]) -> list[str]:
    """A sentence for each incomplete scan, with the variables and the `--index` of the points that are missing."""
    notes = []
    for group in by_calculation(files):
        present = {frozenset(point.variables.items()) for file in group for point in file}
        for file in _one_for_each_scan(group):
            planned = _planned_points(file)
            deck_values = file.identity["variables"]
            missing = [k for k, point in enumerate(planned) if frozenset((deck_values | point).items()) not in present]
            if missing:
                notes.append(_note(file, planned, missing))
    return notes


def _one_for_each_scan(files: Sequence[Results]) -> list[Results]:
    """One file for each distinct scan among these. The tasks of a job array all plan the same scan."""
    scans = {json.dumps([file.identity["scan"], file.identity["variables"]]): file for file in files if file.variable}
    return list(scans.values())


def _note(file: Results, planned: list[dict[str, float]], missing: list[int]) -> str:
    title = f" of {json.dumps(file[0].title, ensure_ascii=False)}" if file and file[0].title else ""
    return (
        f"{len(planned) - len(missing)} of {len(planned)} points are here; missing from the scan{title}: "
        f"{_named([planned[k] for k in missing])} (--index {_ranges(missing)})"
    )


def _planned_points(file: Results) -> list[dict[str, float]]:
    """The scanned variables of each point of a file's scan, in the order of `--index`: the first changes fastest."""
    scan = file.identity["scan"]
    axes = {scan["variable"]: scan["values"], **scan.get("across", {})}
    return [dict(zip(axes, reversed(values))) for values in product(*reversed(axes.values()))]


def _named(points: Sequence[dict[str, float]]) -> str:
    names = [" ".join(f"{name}={value:.10g}" for name, value in point.items()) for point in points[:MOST_NAMED]]
    return ", ".join(names) + (f" and {len(points) - MOST_NAMED} more" if len(points) > MOST_NAMED else "")


def _ranges(indices: Sequence[int]) -> str:
    """Ascending numbers as batch systems take them for a job array, as in 2,5-8."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and index == runs[-1][-1] + 1:
            runs[-1].append(index)
        else:
            runs.append([index])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
