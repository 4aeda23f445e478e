"""The points that a scan planned and that none of its files holds, as after a job array of which some tasks died."""

import json
from collections.abc import Sequence
from itertools import groupby, product

from xrsolve.results.curves import by_calculation
from xrsolve.results.types import Results

MOST_NAMED = 20  # points by their variables; the indices of all are given


def missing_point_notes(files: Sequence[Results]) -> list[str]:
    """A sentence for each incomplete scan, with the variables and the `--index` of the points that are missing."""
    notes = []
    for group in by_calculation(files):
        present = {frozenset(point.variables.items()) for file in group for point in file}
        scans = {
            json.dumps([file.identity["scan"], file.identity["variables"]]): file for file in group if file.variable
        }
        for file in scans.values():
            planned, deck_values = _planned_points(file), file.identity["variables"]
            missing = [k for k, point in enumerate(planned) if frozenset((deck_values | point).items()) not in present]
            if missing:
                title = f" of {json.dumps(file[0].title, ensure_ascii=False)}" if file and file[0].title else ""
                notes.append(
                    f"{len(planned) - len(missing)} of {len(planned)} points are here; missing from the scan{title}: "
                    f"{_named([planned[k] for k in missing])} (--index {_ranges(missing)})"
                )
    return notes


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
    runs = ([index for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
