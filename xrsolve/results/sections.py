"""The parts of a result that only some decks have. Each is a dataclass, and also the dict of its JSON fields.

Energies are in hartree, and fragments are numbered from 0 in the deck's order.
"""

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

from xrsolve.results.codec import JsonObject

Section = TypeVar("Section", bound=JsonObject)

XR_ORBITALS = "xr"  # in place of the name of a basis: the orbitals of XR's Hamiltonian


@dataclass_transform(kw_only_default=True, frozen_default=True)
def section(cls: type[Section]) -> type[Section]:
    """Make a `JsonObject` a frozen dataclass that still compares and prints as a dict."""
    return dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)


@section
class MoleculeState(JsonObject):
    """An excited state of a molecule on its own."""

    name: str  # as S1 or T2
    energy: float  # above the ground state, in hartree
    kind: str  # as pi-pi* or n-pi*; `double` if two electrons are excited


@section
class ActiveSpace(JsonObject):
    """A fragment's active space: its size, and each orbital's occupation, which for a molecule is a natural one."""

    electrons: int
    orbitals: int
    average: int | None = None  # the states that a separate molecule's orbitals are averaged over
    averaged_triplets: int | None = None  # the triplets that `select: states` averages beside those singlets
    multiplicity: int | None = None  # of a part of one molecule, whose electrons the SCF deals out
    occupations: list[float]
    localization: float | None = None  # of such a part: the least weight that an orbital has on the part's atoms
    states: list[MoleculeState] | None = None  # with `select: states`, the molecule's own singlets and triplets


@section
class Couplings(JsonObject):
    """The Hamiltonian `matrix` over diabatic states, which are products of fragment states in one total spin."""

    labels: list[str]  # one unique name for each diabatic state
    products: list[str]  # its product, such as "A(S1) B(S0)"
    multiplicities: list[int | None]
    matrix: list[list[float]]


@section
class PointGroupReport(JsonObject):
    """The system's point `group`, the subgroup that the solver `used`, and the group's x, y and z `axes`."""

    group: str
    used: str
    axes: list[list[float]]


@section
class DressingReport(JsonObject):
    """The deck's `dynamic_correlation` section, with its defaults."""

    method: str
    flow: float
    frozen_core: bool
    ensemble: str
    dipoles: bool = False  # files of format 3 lack it, and have plain dipoles
    relax: bool = False  # whether the groups' orbitals were relaxed, which is what `auto` came to
    ensemble_of: str | None = None  # "whole" for one molecule in parts; files of format 3 lack it


@section
class BasisInteraction(JsonObject):
    """The SCF and correlation parts of the correction's interaction energy in one basis."""

    basis: str
    scf: float
    correlation: float


@section
class CorrectionReport(JsonObject):
    """The interaction energies by the correction's `method`. The correction itself is `large` less `own`."""

    method: str
    frozen_core: bool
    own: float  # for what XR already holds
    own_basis: str | None = None  # the basis of `own`, or XR_ORBITALS; files of format 3 lack it
    large: float  # in the largest basis, or extrapolated from two
    bases: list[BasisInteraction]


@section
class LadderLevel(JsonObject):
    """One multiplet of the ladder of spin states, with its energy above the lowest."""

    multiplicity: int
    energy: float


@section
class DoubleExchangeReport(JsonObject):
    """A mixed-valence pair, whose levels are E(S) = -J S (S + 1) ± B (S + 1/2) if its centres are alike."""

    B: float
    J: float
    B_range: list[float] | None  # the lowest and the highest over the dressing's flows
    J_range: list[float] | None
    site_gap: float  # between the two ways of placing the extra electron
    minority_weight: float  # of the less likely of those two, in the high-spin state


@section
class LargestIncrement(JsonObject):
    """The group of fragments whose increment is largest in magnitude."""

    fragments: list[int]
    names: list[str]
    energy: float


@section
class IncrementSum(JsonObject):
    """The increments of all `count` groups of one size, among which `computed` were distinct and had to be solved."""

    count: int
    computed: int
    sum: float
    largest: LargestIncrement


@section
class PolarizationReport(JsonObject):
    """What `many_body.polarization` adds to a result, in atomic units."""

    energy: float  # what it adds to the ground state, beyond the induction that the groups hold
    polarizability: dict[str, list[list[float]]]  # the tensor of the first molecule of each name
    hole: float | None = None  # what a hole on the central molecule gains by polarizing all others; negative
    electron: float | None = None  # the same for an extra electron


@section
class IncrementsReport(JsonObject):
    """What the method `increments` adds to a result."""

    method: str
    increments: dict[str, IncrementSum]  # by the number of fragments in a group
    polarization: PolarizationReport | None = None


@section
class XR2Report(JsonObject):
    """What `xr2-fci` and `xr2-ccsd` add to a result: the number of `pairs`, and of distinct ones `computed`."""

    method: str
    pairs: int
    computed: int


@section
class GroupCount(JsonObject):
    """The `count` of an aggregate's groups of one size, and how many distinct ones were `computed`."""

    count: int
    computed: int


@section
class PairParameters(JsonObject):
    """The exciton model's elements for one of `count` congruent pairs: the pair nearest to the aggregate's centre."""

    fragments: list[int]
    cell: list[int] | None = None  # in an infinite crystal, that of the second molecule; the first is in cell 0
    count: int
    distance: float | None  # between the centres, in ångström; None for fragments without atoms of their own
    contact: float | None  # between the nearest atoms
    energies: dict[str, float]  # of the lowest ion pair (CT) and triplet pair (TT)
    couplings: dict[str, float]  # by the state that moves (S1, hole), or the two that couple (S1-CT)


@section
class ExcitonsReport(JsonObject):
    """What the method `excitons` adds to a result: the size of its model, and the parameters that people quote."""

    method: str
    groups: dict[str, GroupCount]  # by the number of molecules in a group
    products: dict[str, int]  # the model's size, by multiplicity
    separation: float | None  # the farthest that two excitations may be apart, in the deck's units
    ground_energy: float
    innermost: list[int] | None = None  # of each kind of molecule, the most central one; format 3 lacks it
    site_energies: dict[str, list[float | None]]  # by state, on each molecule
    pairs: list[PairParameters]
    intruders: list[str] | None = None  # in words, also those that touch no root; format 3 lacks them
    polarization: PolarizationReport | None = None


@section
class StateVibration(JsonObject):
    """The vibration along which a state distorts its molecule."""

    frequency: float
    huang_rhys: float
    relaxation_energy: float  # the product of those two


@section
class DavydovComponent(JsonObject):
    """One of the states into which a crystal splits the origin of a molecule's band."""

    energy: float
    transition_dipole: list[float]  # of one cell; its sign means nothing


@section
class DavydovSplitting(JsonObject):
    """The components of one band by ascending energy, and the `splitting` between the lowest and the highest."""

    splitting: float
    change_with_ion_pairs: float  # of the splitting, if all ion pairs were 0.1 eV higher
    components: list[DavydovComponent]
    is_mixed: bool  # whether the band lies within the progression of another, so that its components are less sure


@section
class CrystalReport(JsonObject):
    """What an infinite crystal adds to a result."""

    vectors: list[list[float]]  # a, b and c, in bohr
    davydov: dict[str, DavydovSplitting]  # by the molecule's state
    transport_gap: float | None  # None without ions
    dielectric_tensor: list[list[float]] | None  # None without polarization


ManyBodyReport = IncrementsReport | ExcitonsReport | XR2Report
