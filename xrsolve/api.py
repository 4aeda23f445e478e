"""The Python interface, which the command line uses too. The heavy libraries load only once a deck has been read."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xrsolve.deck.ranges import MOST_POINTS, checked_values
from xrsolve.deck.reader import DeckLike, read_deck
from xrsolve.deck.text import parse_number, quoted
from xrsolve.errors import InputError
from xrsolve.jobs.options import Options, Scan
from xrsolve.results.types import Result, Results

if TYPE_CHECKING:
    from xrsolve.jobs.stored_roots import RootDensities
    from xrsolve.results.absorption import Absorption
    from xrsolve.results.levels import Spectrum

Overrides = Iterable[str] | Mapping[str, Any]
PathLike = str | os.PathLike[str]


def run(deck: DeckLike, output: PathLike | None = None, *, overrides: Overrides = (), **options: Any) -> Result:
    """Compute one geometry. Check `converged` on the result.

    `deck` is a path or a mapping. Nothing is written unless `output` names a file. `overrides` are like the command
    line's --set, as "xr.order=2" or {"xr.order": 2}. `options` are the fields of `Options`.
    """
    parsed = read_deck(deck, _assignments(overrides))
    from xrsolve.jobs.job import Job

    return Job(parsed, _path(output), Options(**options)).run()[0]


def scan(
    deck: DeckLike,
    variable: str,
    values: Iterable[float],
    output: PathLike | None = None,
    *,
    index: int | None = None,
    across: Mapping[str, Iterable[float]] | None = None,
    overrides: Overrides = (),
    **options: Any,
) -> Results:
    """Compute the deck at each value of one variable, or only at values[index]. Otherwise like `run`.

    `across` gives the values of further variables, which makes a grid; `variable` changes fastest along it.
    A point that fails has the cause in `error`, and the scan goes on.
    """
    if variable in (across := across or {}):
        raise InputError(f"{quoted(variable)} is scanned twice")
    points = Scan(variable, _numbers(variable, values), index, {key: _numbers(key, own) for key, own in across.items()})
    if points.size > MOST_POINTS:
        raise InputError(f"the scan has {points.size} points, more than the limit of {MOST_POINTS}")
    if index is not None and not 0 <= index < points.size:
        raise InputError(f"--index {index} is outside the scan, whose points are 0 to {points.size - 1}")
    parsed = read_deck(deck, _assignments(overrides), {name: max(own, key=abs) for name, own in points.axes.items()})
    for name in points.axes:
        parsed.check_used(name)
    from xrsolve.jobs.job import Job

    return Job(parsed, _path(output), Options(**options), points).run()


def load(path: PathLike) -> Results:
    """The points of a result file, also while its job runs."""
    from xrsolve.results.store import load_results

    return load_results(Path(path))


def load_arrays(path: PathLike, index: int = 0, member: str = ".") -> Any:
    """The orbitals, states, eigenvectors and history of one point as nested dicts, or one `member` of them."""
    from xrsolve.results.store import load_entry, point_name

    return load_entry(Path(path), point_name(index), member)


def levels(*scans: PathLike | Results, masses: Sequence[float] | None = None) -> Spectrum:
    """The well and the bound vibrational levels of one distance scan, which may be spread over several files.

    `masses` are in dalton, one a fragment or one an atom. Check `warnings` on the result.
    """
    from xrsolve.results.levels import spectrum_of

    return spectrum_of([own if isinstance(own, Results) else load(own) for own in scans], masses)


def densities(path: PathLike, root: int = 0, *, index: int | None = None) -> RootDensities:
    """The density matrices of a root of `direct`, in a result file's one point or in point `index`."""
    from xrsolve.jobs.stored_roots import root_densities
    from xrsolve.results.store import chosen_point

    return root_densities(Path(path), chosen_point(Path(path), index), root)


def spectrum(
    path: PathLike, *, width: float = 0.1, polarization: str | Sequence[str] = (), index: int | None = None
) -> Absorption:
    """Absorption and circular dichroism of a result file's one point, or of point `index`.

    `width` is each band's full width at half maximum in eV. A `polarization` is "x", "y", "z" or a vector, "1,1,0".
    """
    from xrsolve.results.absorption import absorption_of
    from xrsolve.results.exciton_files import stored_excitons
    from xrsolve.results.store import chosen_point

    point, directions = (
        chosen_point(Path(path), index),
        [polarization] if isinstance(polarization, str) else polarization,
    )
    return absorption_of(point, stored_excitons(Path(path), point.index), width, list(directions))


def export(
    path: PathLike,
    *,
    molden: PathLike | None = None,
    fcidump: PathLike | None = None,
    hamiltonian: PathLike | None = None,
    root: int | None = None,
    natural: bool = False,
    index: int | None = None,
) -> None:
    """Write the orbitals, the integrals or the exciton Hamiltonian of a file's one point, or of point `index`.

    With a `root`, the orbitals are its natural transition orbitals, or with `natural` its natural orbitals.
    """
    if molden is None and (natural or root is not None):
        raise InputError("--root and --natural choose the orbitals of --molden OUT")
    if molden is None and fcidump is None and hamiltonian is None:
        raise InputError("give --molden OUT, --fcidump OUT or --hamiltonian OUT")
    from xrsolve.jobs.export import export_point

    export_point(Path(path), index, _path(molden), _path(fcidump), _path(hamiltonian), root, natural)


def _assignments(overrides: Overrides) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={json.dumps(value, default=str)}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides)


def _numbers(variable: str, values: Iterable[float]) -> list[float]:
    try:
        return checked_values([parse_number(str(value)) for value in values])
    except ValueError as error:
        raise InputError(f"scan of {quoted(variable)}: {error}") from None


def _path(output: PathLike | None) -> Path | None:
    return None if output is None else Path(output)
