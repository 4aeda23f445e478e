"""The rates of a stored exciton model, in the units that people quote, and their tables."""

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.fragment import letter
from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.excitons.basis import CHARGES, SINGLET, TRIPLET
from xrsolve.excitons.lattice import cell_indices, cell_label, cell_numbers
from xrsolve.numerics.arrays import Array
from xrsolve.observables import rates as theory
from xrsolve.observables.model import NAMES, ExcitonModel
from xrsolve.results.cells import plain_table, spaced
from xrsolve.results.codec import JsonObject
from xrsolve.results.sections import section
from xrsolve.results.units import ELECTRONVOLTS, KELVIN, SECONDS

SLOWEST = 1e-4  # of the fastest hop of its kind; slower ones count in the tensors, but are not listed
MOST_SHOWN = 6  # hops of each kind in the table
TRIPLET_ERROR = 0.1  # eV; the change of T1 that the fission rate's sensitivity is given for
CM2_PER_SECOND = (BOHR * 1e-8) ** 2 / SECONDS  # per atomic unit of a diffusion constant


@section
class Hop(JsonObject):
    """The move of an excitation from one molecule to another."""

    fragments: list[int]
    cell: list[int] | None = None  # of the second, in a crystal
    distance: float  # between the centres, in ångström
    coupling: float  # its size, in hartree
    reorganization_energy: float  # in hartree
    rate: float  # per second


@section
class Hopping(JsonObject):
    """How one kind of excitation moves. Only a crystal has the tensors, and only a charge a mobility."""

    theory: str
    pairs: list[Hop]  # the fastest first
    diffusion: list[list[float]] | None = None  # in cm² / s
    mobility: list[list[float]] | None = None  # in cm² / V s


@section
class Decay(JsonObject):
    """A rate at which S1 is lost, per second, averaged over the molecules that it populates."""

    theory: str
    rate: float


@section
class Rates(JsonObject):
    """All rates at one temperature, in kelvin."""

    temperature: float
    hopping: dict[str, Hopping]  # for S1, T1, hole and electron
    radiative: Decay | None
    fission: Decay | None
    warnings: list[str]


def thermal_energy_of(temperature: float) -> float:
    """The energy kT in hartree. Raises InputError for a temperature that no molecular solid has."""
    if not 1 <= temperature <= 2000:
        raise InputError("the temperature is in kelvin, from 1 to 2000")
    return temperature / KELVIN


def rates_of(model: ExcitonModel | None, temperature: float) -> Rates:
    """The rates of a stored model."""
    if model is None or model.vibration is None:
        raise InputError("rates need relaxation energies; run the deck with `vibrations`")
    thermal, frequency, warnings = thermal_energy_of(temperature), float(model.vibration.frequencies.max()), []

    def is_usable(name: str, steps: theory.Steps) -> bool:
        """Whether these steps have a Marcus rate. Any doubt about it goes into the warnings."""
        if not len(steps.start):
            return False
        if steps.reorganization.min() <= 0:
            warnings.append(f"{name} has no reorganization energy, and so no rate; give its vibrations.huang_rhys")
            return False
        if steps.strength > theory.STRONGEST_HOPPING:
            warnings.append(
                f"{name}: a coupling is {steps.strength:.2f} of the reorganization energy, too strong for hopping; "
                "take its rates as orders of magnitude"
            )
        if steps.are_too_slow(thermal, frequency):
            warnings.append(
                f"{name}: some rates may be over {theory.MOST_TUNNELLING} times too slow, since Marcus's theory "
                "leaves out the vibration's zero-point motion; take them as lower bounds"
            )
        return True

    by_kind = {kind: theory.hopping_steps(model, kind) for kind in NAMES if kind in model.blocks}
    hopping = {
        NAMES[kind]: _hopping(model, kind, steps, thermal)
        for kind, steps in by_kind.items()
        if is_usable(NAMES[kind], steps)
    }
    radiative = fission = None
    if SINGLET in model.blocks:
        shares = theory.populations(model, SINGLET, thermal)
        rate = shares @ theory.radiative_rates(model) / SECONDS
        radiative = Decay(theory="Einstein's A of one molecule, in a vacuum", rate=float(rate))
        if model.blocks[SINGLET].is_pair_of(TRIPLET).any() and is_usable(
            "fission", steps := theory.fission_steps(model)
        ):
            rate = shares[steps.start] @ steps.rates(thermal) / SECONDS
            fission = Decay(theory="Marcus, from S1 on one molecule, directly and through ion pairs", rate=float(rate))
            raised = steps._replace(change=steps.change + 2 * TRIPLET_ERROR / ELECTRONVOLTS)
            warnings.append(
                f"fission: with T1 {TRIPLET_ERROR} eV higher, which is within its error, the rate would be "
                f"{shares[steps.start] @ raised.rates(thermal) / SECONDS:.1e} per second"
            )
    return Rates(temperature=temperature, hopping=hopping, radiative=radiative, fission=fission, warnings=warnings)


def _hopping(model: ExcitonModel, kind: str, steps: theory.Steps, thermal: float) -> Hopping:
    rates, ends = steps.rates(thermal), steps.end[:, 0]
    distances = np.linalg.norm(model.positions(ends) - model.centres[steps.start], axis=1) * BOHR
    cells, molecules = np.divmod(ends, len(model.centres))
    pairs = [
        Hop(
            fragments=[int(steps.start[k]), int(molecules[k])],
            cell=cell_indices(cells[k]).tolist() if model.crystal else None,
            distance=float(distances[k]),
            coupling=float(steps.couplings[k]),
            reorganization_energy=float(steps.reorganization[k]),
            rate=float(rates[k] / SECONDS),
        )
        for k in np.argsort(-rates, kind="stable")
        if rates[k] > SLOWEST * rates.max()
    ]
    if model.crystal is None:
        return Hopping(theory="Marcus", pairs=pairs)
    diffusion = theory.diffusion_tensor(model, steps, rates, theory.populations(model, kind, thermal)) * CM2_PER_SECOND
    mobility = (diffusion / (thermal * ELECTRONVOLTS)).tolist() if CHARGES[kind] else None
    return Hopping(
        theory="Marcus, and Einstein's relation" if mobility else "Marcus",
        pairs=pairs,
        diffusion=diffusion.tolist(),
        mobility=mobility,
    )


def rate_tables(rates: Rates) -> RenderableType:
    """The fastest distinct hops of each kind with its tensors, and the decay of S1."""
    blocks: list[RenderableType] = []
    for name, hopping in rates.hopping.items():
        rows: dict[tuple[str, ...], str] = {}
        for hop in hopping.pairs:
            energies = (f"{1000 * ELECTRONVOLTS * energy:.2f}" for energy in (hop.coupling, hop.reorganization_energy))
            cell = cell_label(int(cell_numbers(np.array(hop.cell or [0, 0, 0]))))
            rows.setdefault(
                (f"{hop.distance:.2f}", *energies, f"{hop.rate:.2e}"), " → ".join(map(letter, hop.fragments)) + cell
            )
        headers = ["Hop", "Centres / Å", "Coupling / meV", "Reorganization / meV", "Rate / s⁻¹"]
        lines = [Text(f"{name} at {rates.temperature:g} K ({hopping.theory})")]
        table = plain_table(headers, [[pair, *cells] for cells, pair in rows.items()][:MOST_SHOWN])
        tensors = {"Diffusion along x, y, z / cm² s⁻¹": hopping.diffusion, "Mobility / cm² V⁻¹ s⁻¹": hopping.mobility}
        below = [Text(f"{title}: {_diagonal(np.array(tensor))}") for title, tensor in tensors.items() if tensor]
        blocks.append(Group(*lines, table, *below))
    decays = {"Radiative rate": rates.radiative, "Singlet fission": rates.fission}
    of_singlet = [Text(f"{title}: {decay.rate:.2e} s⁻¹ ({decay.theory})") for title, decay in decays.items() if decay]
    return spaced([*blocks, Group(*of_singlet)])


def _diagonal(tensor: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in np.diag(tensor))
