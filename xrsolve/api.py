"""The public functions, one for each command, which the command line calls too.

Each imports NumPy, PySCF and Numba only once it needs them, so that `import xrsolve` and a wrong deck take no time.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xrsolve.deck.ranges import MOST_POINTS, checked_values
from xrsolve.deck.reader import DeckLike, read_deck
from xrsolve.deck.template import deck_for
from xrsolve.deck.text import parse_number, quoted
from xrsolve.errors import InputError
from xrsolve.jobs.options import Options, PathLike, Scan
from xrsolve.results.types import Result, Results

if TYPE_CHECKING:
    from xrsolve.jobs.stored_roots import RootDensities
    from xrsolve.observables.model import ExcitonModel
    from xrsolve.results.absorption import Absorption
    from xrsolve.results.bands import Bands
    from xrsolve.results.levels import Spectrum
    from xrsolve.results.rates import Rates

Overrides = Iterable[str] | Mapping[str, Any]


def run(deck: DeckLike, output: PathLike | None = None, *, overrides: Overrides = (), **options: Any) -> Result:
    """Compute one geometry. A result that did not converge is returned too, so check its `converged`.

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
    """Compute the deck at each of the `values` of one of its variables, or only at point number `index`.

    `across` gives the values of further variables, which makes a grid whose points are numbered with `variable`
    changing fastest. A point that fails has the cause in `error`, and the scan goes on. The rest is as for `run`.
    """
    across = across or {}
    if variable in across:
        raise InputError(f"{quoted(variable)} is scanned twice")
    first_axis = _numbers(variable, values)
    further_axes = {name: _numbers(name, axis) for name, axis in across.items()}
    points = Scan(variable, first_axis, index, further_axes)
    if points.size > MOST_POINTS:
        raise InputError(f"the scan has {points.size} points, more than the limit of {MOST_POINTS}")
    if index is not None and not 0 <= index < points.size:
        raise InputError(f"--index {index} is outside the scan, whose points are 0 to {points.size - 1}")
    largest_values = {name: max(axis, key=abs) for name, axis in points.axes.items()}
    parsed = read_deck(deck, _assignments(overrides), largest_values)  # for variables that the deck leaves undefined
    for name in points.axes:
        parsed.check_used(name)
    for name in set(points.axes) & set(parsed.trajectory.variables if parsed.trajectory else ()):
        if any(number < 1 or number != round(number) for number in points.axes[name]):
            raise InputError(f"{name} counts frames, so its values must be whole numbers from 1")
        parsed.at({name: max(points.axes[name])}).check_geometry()  # refuses a scan that runs past the last frame
    from xrsolve.jobs.job import Job

    return Job(parsed, _path(output), Options(**options), points).run()


def load(path: PathLike) -> Results:
    """The results in a file: all points that are saved so far, also while its job runs."""
    from xrsolve.results.loading import load_results

    return load_results(Path(path))


def load_arrays(path: PathLike, index: int = 0, member: str = ".") -> Any:
    """The stored arrays of point number `index` as nested dicts: its orbitals, states, eigenvectors and history.

    `member` picks one group or array, as in "fragments/0/orbitals". The result is None if the file does not have it.
    """
    from xrsolve.results.loading import load_entry, point_name

    return load_entry(Path(path), point_name(index), member)


def levels(*scans: PathLike | Results, masses: Sequence[float] | None = None) -> Spectrum:
    """The well and the bound vibrational levels of one distance scan, which may be spread over several files.

    `masses` are in dalton, one a fragment or one an atom. Check `warnings` on the result.
    """
    from xrsolve.results.levels import spectrum_of

    return spectrum_of([part if isinstance(part, Results) else load(part) for part in scans], masses)


def densities(path: PathLike, root: int = 0, *, index: int | None = None) -> RootDensities:
    """The density matrices of a root, at a result file's only point or at point number `index`.

    Roots are numbered from 0 by energy. The result must be one of `many_body.method: direct`, which solves all
    fragments at once.
    """
    from xrsolve.jobs.stored_roots import root_densities
    from xrsolve.results.loading import chosen_point

    return root_densities(Path(path), chosen_point(Path(path), index), root)


def spectrum(
    path: PathLike,
    *,
    width: float = 0.1,
    polarization: str | Sequence[str] = (),
    index: int | None = None,
    face: str | Sequence[int] | None = None,
    emission: bool = False,
    temperature: float = 300.0,
    between: Sequence[float] | None = None,
) -> Absorption:
    """The absorption and circular dichroism at a result file's only point, or at point number `index`.

    Without an `index`, a scan over the frames of a trajectory gives the average of its converged points.

    `width` is each band's full width at half maximum in eV, and `between` the range of energies to keep. A
    `polarization` is "x", "y", "z" or a vector, "1,1,0"; for an infinite crystal also "a", "b" or "c", and `face` has
    the Miller indices of the face that the light enters. `emission` gives the fluorescence at a `temperature` in
    kelvin.
    """
    from xrsolve.results.absorption import Light, Point, absorption_of
    from xrsolve.results.exciton_files import stored_excitons, stored_model
    from xrsolve.results.loading import averaged_points
    from xrsolve.results.rates import thermal_energy_of

    file = Path(path)
    results, _ = averaged_points(file, index)
    directions = [polarization] if isinstance(polarization, str) else list(polarization)
    indices = face if face is None or isinstance(face, str) else ",".join(map(str, face))
    light = Light(width, directions, indices, thermal_energy_of(temperature) if emission else None, between)
    return absorption_of(
        [Point(one, stored_excitons(file, one.index), stored_model(file, one.index)) for one in results], light
    )


def bands(path: PathLike, *, index: int | None = None) -> Bands:
    """The exciton, hole and electron bands of an infinite crystal, at a result file's only point or at `index`."""
    from xrsolve.results.bands import Bands

    return Bands.of(_model_at(Path(path), index))


def rates(path: PathLike, *, temperature: float = 300.0, index: int | None = None) -> Rates:
    """The rates of hopping, fluorescence and fission at a `temperature` in kelvin, of a result with `vibrations`."""
    from xrsolve.results.rates import rates_of

    return rates_of(_model_at(Path(path), index), temperature)


def init(structure: PathLike) -> str:
    """The text of a commented deck for a structure file, which runs as it is from the working directory."""
    return deck_for(Path(structure))[0]


def _model_at(path: Path, index: int | None) -> ExcitonModel | None:
    from xrsolve.results.exciton_files import stored_model
    from xrsolve.results.loading import chosen_point

    return stored_model(path, chosen_point(path, index).index)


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
    """Write files for other programs, from a result file's only point or from point number `index`.

    `molden` gets the fragments' active orbitals; with a `root`, its natural transition orbitals from root 0; and with
    `natural`, that root's natural orbitals. `fcidump` gets the valence Hamiltonian's integrals, and `hamiltonian` an
    aggregate's exciton Hamiltonian.
    """
    if molden is None and (natural or root is not None):
        raise InputError("--root and --natural choose the orbitals of --molden OUT")
    if molden is None and fcidump is None and hamiltonian is None:
        raise InputError("give --molden OUT, --fcidump OUT or --hamiltonian OUT")
    from xrsolve.jobs.export import export_point

    export_point(Path(path), index, _path(molden), _path(fcidump), _path(hamiltonian), root, natural)


def _assignments(overrides: Overrides) -> list[str]:
    """The overrides as texts of the form KEY=VALUE, as --set takes them."""
    if isinstance(overrides, Mapping):
        return [f"{key}={json.dumps(value, default=str)}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides)


def _numbers(variable: str, values: Iterable[float]) -> list[float]:
    """The values of one scanned variable as a list of numbers, checked as those of the command line are."""
    try:
        return checked_values([parse_number(str(value)) for value in values])
    except ValueError as error:
        raise InputError(f"scan of {quoted(variable)}: {error}") from None


def _path(output: PathLike | None) -> Path | None:
    return None if output is None else Path(output)
