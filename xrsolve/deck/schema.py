"""The sections of a deck and their keys: each key's meaning, type and default. `DeckKeys` is the top level.

Lengths are in the deck's `units` and angles in degrees. The names and the order of the fields reach result files and
the names of checkpoints, so a run can be resumed only as long as they stay as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_serializer, model_validator

from xrsolve.deck import key_parsers as parse
from xrsolve.deck import values
from xrsolve.deck.expressions import Value
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.key_parsers import SCREENING_PRESETS
from xrsolve.deck.methods import DIRECT, EXCITONS, INCREMENTS, METHODS, Method
from xrsolve.deck.orbital_names import FAMILIES, numbers_from_one, selection
from xrsolve.deck.values import Count, Fraction, Number, Positive, PositiveCount, Text, Truth, Weight, Whole, choice

SWEEP_METHODS = ("covariant", "contravariant", "hermitian", "gradient-free")  # the paper's solvers
DEFAULT_FLOWS = {"dsrg-pt2": 0.75, "dsrg-pt3": 4.0}  # in hartree^-2, for each method of `dynamic_correlation`
# The same with `active_space: auto`. Its orbitals are relaxed for nπ* states, which second order then lowers too much.
FLOWS_FOR_STATES = DEFAULT_FLOWS | {"dsrg-pt2": 0.5}
CORRECTION_METHODS = ("mp2", "ccsd", "ccsd(t)")
UNIT_SYNONYMS = dict.fromkeys(("ang", "angstroms", "ångström", "å"), "angstrom") | dict.fromkeys(("au", "a.u."), "bohr")

WANTED_STATES = 2  # excited singlets, and as many triplets, that `active_space: auto` chooses orbitals for
DIRECT_UP_TO = 3  # fragments; more are solved in groups by default, since the products grow as a power of their number
ALL_PAIRS_UP_TO = 8  # molecules; with more, `excitons` would spend most of its time on distant pairs, and gets a cutoff
EXCITON_CUTOFF = 5.0  # ångström between nearest atoms; pairs further apart hardly overlap, and get Coulomb terms only

# The paper's settings, which are the defaults of every solver but `residual`.
PAPER_XR: dict[str, Any] = {"order": (1,), "charges": (1, 0, -1)}
PAPER_SOLVER: dict[str, Any] = {"filter": 1e-7, "filter_vectors": "right", "initial_states": {1: 2, 0: 10, -1: 10}}
OPTIMAL_FILTER = 1e-6  # the default `filter` of the solver `optimal`


class Section(BaseModel):
    """A frozen mapping of a deck, which refuses unknown keys. `model_fields_set` has the keys that the user gave."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, data: Any) -> Any:
        """Drop the known keys that have no value, so that they get their defaults."""
        if isinstance(data, dict):
            return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}
        return data


AnySection = TypeVar("AnySection", bound=Section)


class ActiveSpaceKeys(Section):
    """A fragment's `active_space`: the orbitals in which it is correlated."""

    electrons: PositiveCount | None = None  # active electrons; None: all that `select` finds
    orbitals: PositiveCount | None = (
        None  # active spatial orbitals; None: all that `select` finds; for `states`, a limit
    )
    # `states`, `natural`, `pi`, `open` or `empty`; or a tuple: of `lone pairs` and `pi`, numbers from 1, or AO labels
    select: Annotated[Any, BeforeValidator(selection)] = "natural"
    optimize: Truth = True  # whether a CASSCF optimizes the selected orbitals
    # The number of lowest states that the CASSCF and the dressing average; None: all of the lowest level
    average: Annotated[PositiveCount | None, BeforeValidator(parse.none_if_auto)] = None
    singlets: Count | None = None  # the excited singlets that `select: states` chooses for; None: WANTED_STATES
    triplets: Count | None = None  # the same for triplets

    @model_serializer(mode="wrap")
    def _without_unused_counts(self, serialize: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Leave out `singlets` and `triplets` unless they are given, so that older checkpoints keep their names."""
        unused = [key for key in ("singlets", "triplets") if getattr(self, key) is None]
        return {key: value for key, value in serialize(self).items() if key not in unused}

    @property
    def wanted_states(self) -> tuple[int, int]:
        """The numbers of excited singlets and of triplets that `select: states` chooses the orbitals for."""
        singlets, triplets = (WANTED_STATES if count is None else count for count in (self.singlets, self.triplets))
        return singlets, triplets

    @property
    def least_averaged(self) -> int:
        """The number of lowest states of the fragment's own spin that are averaged in any case."""
        return self.average or (1 + self.wanted_states[0] if self.select == "states" else 1)

    @property
    def families(self) -> tuple[str, ...]:
        """Those of `lone pairs` and `pi` that `select` names."""
        return tuple(item for item in values.listed(self.select) if item in FAMILIES)

    @property
    def numbers(self) -> tuple[int, ...]:
        """The orbital numbers of `select`, or nothing if it selects in another way."""
        return tuple(item for item in self.select if isinstance(item, int))

    @property
    def labels(self) -> tuple[str, ...]:
        """The AO labels of `select`, or nothing if it selects in another way."""
        return () if isinstance(self.select, str) or self.numbers or self.families else self.select


class SCFKeys(Section):
    """A fragment's `scf`: how its RHF or ROHF is converged."""

    # In hartree, by which the empty orbitals are raised while DIIS iterates; None: as the search chooses
    level_shift: Annotated[float, values.bounded(values.number, lambda x: 0 <= x <= 10, "from 0 to 10")] | None = None
    guess: Text | None = None  # a Molden file with the orbitals to start from; its path is relative to the deck


class RotationKeys(Section):
    """One entry of a fragment's `rotate`."""

    axis: Annotated[tuple[Value, ...], BeforeValidator(parse.axis)]  # a direction, of any length
    angle: Annotated[Value, BeforeValidator(parse.expression)]  # degrees, right-handed
    # What stays in place: the mean of the atoms' positions, an atom of the fragment from 1, or a point
    about: Annotated[str | int | tuple[Value, ...], BeforeValidator(parse.pivot)] = "centre"

    @property
    def point(self) -> tuple[Value, ...]:
        """The coordinates of `about`, or nothing if that is the centre or an atom."""
        return self.about if isinstance(self.about, tuple) else ()


class FragmentKeys(Section):
    """One entry of `fragments`, or the molecule under `whole`."""

    geometry: Annotated[str, BeforeValidator(parse.geometry)] | None = None  # atom lines, Cartesian or a Z-matrix
    xyz: Text | None = None  # a synonym of `structure`
    structure: Text | None = None  # a structure file, in place of `geometry`; its path is relative to the deck
    # Which of the file's structures, from 1; or the name of a variable that holds that number
    frame: Annotated[int | str, BeforeValidator(parse.frame)] | None = None
    cells: Annotated[tuple[int, ...], BeforeValidator(parse.cells)] = ()  # a crystal's unit cells along a, b and c
    radius: Positive | None = None  # in place of `cells`: the molecules whose centres lie within this length of one
    standard_hydrogens: Truth | None = None  # whether X-ray bonds to hydrogen get standard lengths; None: in crystals
    periodic: Truth = False  # in place of `cells` or `radius`: the infinite crystal
    symmetrize: Truth | None = None  # whether a crystal's like molecules get one symmetric geometry; None: if periodic
    atoms: Annotated[tuple[int, ...], BeforeValidator(parse.atom_numbers)] = ()  # of the file or of `whole`, from 1
    split: Truth = False  # whether each molecule of the file becomes a fragment
    only: Annotated[str, BeforeValidator(parse.formula)] | None = None  # of those molecules, the ones of this formula
    rotate: Annotated[tuple[RotationKeys, ...], BeforeValidator(values.listed)] = ()  # applied in this order
    translate: Annotated[tuple[Value, ...], BeforeValidator(parse.vector)] = ()  # a shift, applied after `rotate`
    name: Text | None = None  # shown in tables and in the names of states; None: the formula
    charge: Whole = 0  # of the isolated fragment, in elementary charges
    multiplicity: PositiveCount | None = None  # 2 S + 1 of the isolated fragment; None: the file's, or the lowest
    frozen_core: Count | None = None  # spatial orbitals that stay doubly occupied; None: the noble-gas cores
    active_orbitals: PositiveCount | None = None  # how many of the lowest valence orbitals are used; None: all
    active_space: Annotated[ActiveSpaceKeys, BeforeValidator(parse.active_space)] | None = None  # replaces those two
    orbitals: Annotated[tuple[int, ...], BeforeValidator(numbers_from_one)] | None = None  # of `fcidump`, from 1
    electrons: Count | None = None  # the fragment's active electrons, with `fcidump` or `whole`
    scf: SCFKeys | None = None  # the settings of its SCF

    @property
    def file(self) -> str | None:
        """The path of the structure file, under whichever of the two keys. Either takes any format."""
        return self.structure or self.xyz


class XRKeys(Section):
    """The section `xr`: which states of the system are wanted, and over which products."""

    # The orders n of XR[n], the series in the overlap between fragments; the last gives the result
    order: Annotated[tuple[int | Literal["exact"], ...], BeforeValidator(parse.orders)] = (0,)
    # The charges that a fragment may take, relative to that of the deck; `auto`: whichever carry weight
    charges: Annotated[tuple[int, ...] | Literal["auto"], BeforeValidator(parse.charges)] = "auto"
    roots: PositiveCount = 1  # the number of lowest states, of each multiplicity if any are given
    multiplicity: Annotated[tuple[int, ...], BeforeValidator(parse.multiplicities)] = ()  # total 2 S + 1; empty: any
    couplings: Truth = False  # whether to give the diabatic Hamiltonian of the roots


class SolverKeys(Section):
    """The section `solver`: how the fragments' states are optimized."""

    # The algorithm; `optimal` takes the states from the pair's FCI vector, and `none` keeps the initial ones
    method: Annotated[str, BeforeValidator(choice("residual", *SWEEP_METHODS, "optimal", "none"))] = "residual"
    filter: Weight = 1e-8  # the weight in the wave function above which a fragment's state is kept
    adaptive: Truth | None = None  # whether `filter` and `tolerance` tighten as needed; None: unless `filter` is given
    # The eigenvectors whose weights count: the right one, or the left one too
    filter_vectors: Annotated[str, BeforeValidator(choice("right", "both"))] = "both"
    # The number of a fragment's lowest eigenstates to start from, by its relative charge
    initial_states: Annotated[dict[int, Count], BeforeValidator(parse.counts_by_charge)] = {}
    sweeps: PositiveCount = 1  # passes of the paper's solvers over the screened determinants
    tolerance: Positive = 1e-7  # hartree; the change of the energy that may still be to come
    max_iterations: PositiveCount = 100  # past this many, the result is marked as not converged


class ScreeningKeys(Section):
    """The section `screening`: which excitations the paper's solvers offer to a fragment.

    An excitation passes if its strength reaches this fraction of the largest in its term of the Hamiltonian.
    """

    singles: Fraction  # for excitations with one particle
    doubles: Fraction  # with two particles
    triples: Fraction  # with three particles
    spin_flips: Fraction  # for single excitations that flip a spin


StateCount = Annotated[Count | None, BeforeValidator(parse.none_if_auto)]  # None: as many as the molecule needs


class ExcitonStatesKeys(Section):
    """The section `many_body.states`: each molecule's states in the model space of `excitons`."""

    singlets: StateCount = None  # excited singlets
    triplets: StateCount = None  # triplets
    ions: StateCount = None  # states of the cation, and as many of the anion
    triplet_pairs: Truth = True  # whether two molecules may be in their lowest triplets at once
    # The greatest length between the centres of an ion pair or a triplet pair; None: some tens of partners a molecule
    separation: Positive | None = None

    @property
    def has_pairs(self) -> bool:
        """Whether the model space has triplet pairs."""
        return self.triplet_pairs and self.triplets != 0

    @property
    def fewest(self) -> tuple[int, int, int]:
        """The least numbers of singlets, triplets and ions that a molecule gets: one for each `auto`."""
        singlets, triplets, ions = (
            1 if count is None else count for count in (self.singlets, self.triplets, self.ions)
        )
        return singlets, triplets, ions


Level = Annotated[float, values.bounded(values.number, lambda x: abs(x) <= 100, "in eV, up to 100")]
HuangRhys = Annotated[float, values.bounded(values.number, lambda x: 0 <= x <= 50, "from 0 to 50")]


class PolarizationKeys(Section):
    """The section `many_body.polarization`: the response of all molecules to each other's fields."""

    basis: Annotated[str | dict[str, str], BeforeValidator(parse.basis)] = "def2-svpd"  # of each molecule's response


class ManyBodyKeys(Section):
    """The section `many_body`: how the system is put together from groups of fragments."""

    method: Annotated[str, BeforeValidator(choice(*METHODS))] | None = None  # None: chosen by `with_defaults`
    bodies: Annotated[int, values.bounded(values.whole, lambda n: n >= 2, "2 or more")] = 3  # fragments in a group
    cutoff: Positive | None = None  # the length between nearest atoms beyond which fragments form no group
    filter: Weight = 1e-6  # the weight above which a state enters a fragment's shared XR2 space
    states: ExcitonStatesKeys = ExcitonStatesKeys()  # the model space of `excitons`
    # For `excitons`: 1 for the states of a hole in the aggregate, and -1 for those of an extra electron
    charge: Annotated[int, values.bounded(values.whole, lambda n: abs(n) <= 1, "-1, 0 or 1")] = 0
    # For `excitons` and `increments`; None: left out, unless the deck is silent and has an empty fragment
    polarization: Annotated[PolarizationKeys | None, BeforeValidator(parse.polarization)] = None
    # For `excitons`: the lone molecule's energies in eV, by names such as S1, T1, hole and electron
    levels: Annotated[dict[str, Level], BeforeValidator(parse.levels)] = {}


class VibrationKeys(Section):
    """The section `vibrations`: one vibration of each molecule, which its excited and ionized states displace."""

    frequency: (
        Annotated[float, values.bounded(values.number, lambda x: 10 <= x <= 5000, "from 10 to 5000 cm⁻¹")] | None
    ) = None
    # By names such as S1, T1, hole and electron. Without these two keys, both are computed.
    huang_rhys: Annotated[dict[str, HuangRhys], BeforeValidator(parse.factors)] = {}
    # The most quanta of a state; None: as many as the factors need
    quanta: Annotated[int, values.bounded(values.whole, lambda n: 1 <= n <= 100, "from 1 to 100")] | None = None
    radius: Positive | None = None  # within which molecules vibrate beside an excited one; None: those of its pairs


class CorrectionKeys(Section):
    """The section `correction`: a cheaper method that adds what a larger basis and the core contribute."""

    method: Annotated[str, BeforeValidator(choice(*CORRECTION_METHODS))] = "ccsd(t)"  # run by PySCF
    # One larger basis, or two to extrapolate; empty: the deck's, with all its orbitals
    basis: Annotated[tuple[str | dict[str, str], ...], BeforeValidator(parse.correction_bases)] = ()
    frozen_core: Truth = True  # whether the noble-gas cores stay uncorrelated


class DynamicCorrelationKeys(Section):
    """The section `dynamic_correlation`: the dressing, which folds the other orbitals into the active integrals."""

    method: Annotated[str, BeforeValidator(choice(*DEFAULT_FLOWS))] = "dsrg-pt2"  # the theory and its order
    # s, in hartree^-2; excitations across gaps below about 1 / √s are damped
    flow: Positive = DEFAULT_FLOWS["dsrg-pt2"]
    frozen_core: Truth = True  # whether the chemical cores stay uncorrelated
    # The states that are dressed for: those of `average`; `with-triplet` gives half the weight to the next higher spin
    ensemble: Annotated[str, BeforeValidator(choice("average", "with-triplet"))] = "average"
    dipoles: Truth = True  # whether the dipole and the angular momentum are dressed too
    # Whether each group's orbitals adjust to its molecules; `auto`: if one is empty, polar or a closed-shell ion
    relax: Annotated[bool | Literal["auto"], BeforeValidator(parse.truth_or_auto)] = "auto"

    @property
    def between_molecules(self) -> DynamicCorrelationKeys:
        """The keys for what lies between separate molecules. That stays at second order, with its default flow."""
        second_order = {"method": "dsrg-pt2", "flow": DEFAULT_FLOWS["dsrg-pt2"]}
        return self.model_copy(update=second_order) if self.is_third_order else self

    @property
    def is_third_order(self) -> bool:
        """Whether each molecule's own part goes to third order."""
        return self.method == "dsrg-pt3"


class DeckKeys(Section):
    """The top level of a deck."""

    title: Text = ""  # shown above tables and plots
    basis: Annotated[str | dict[str, str], BeforeValidator(parse.basis)] = ""  # a name or file, or those by element
    fcidump: Text | None = None  # a file of integrals, in place of a basis and geometries
    # The order of that file's indices: (pq|rs) or <pq|rs>
    fcidump_notation: Annotated[str, BeforeValidator(choice("auto", "chemists", "physicists"))] = "auto"
    ecp: Annotated[str | dict[str, str], BeforeValidator(parse.basis)] | None = None  # None: those of the basis
    cartesian: Truth = False  # whether the basis functions are Cartesian rather than spherical
    units: Annotated[str, BeforeValidator(choice("angstrom", "bohr", **UNIT_SYNONYMS))] = "angstrom"  # of all lengths
    variables: Annotated[dict[str, Number], BeforeValidator(parse.variables)] = {}  # for expressions in the geometry
    integrals: Annotated[str, BeforeValidator(choice("auto", "psi4", "pyscf"))] = "auto"  # the program that makes them
    # Whether the electron repulsion is fitted; `auto`: for large systems with an active space
    density_fitting: Annotated[bool | Literal["auto"], BeforeValidator(parse.truth_or_auto)] = "auto"
    fragments: tuple[FragmentKeys, ...] | None = None  # the parts of the system
    molecule: Text | None = None  # a Psi4 molecule block, in place of `fragments`
    whole: FragmentKeys | None = None  # one molecule, of which the fragments are parts
    xr: XRKeys = XRKeys()  # the wanted states
    solver: SolverKeys = SolverKeys()  # how the fragments' states are optimized
    # The thresholds of the paper's solvers; None: no screening
    screening: Annotated[ScreeningKeys | None, BeforeValidator(parse.screening)] = ScreeningKeys(
        **SCREENING_PRESETS["large"]
    )
    references: Annotated[tuple[str, ...], BeforeValidator(parse.references)] = ()  # PySCF's methods to compare with
    many_body: ManyBodyKeys = ManyBodyKeys()  # how groups of fragments are combined
    symmetry: Truth = True  # whether the point group is found and used
    counterpoise: Truth = False  # whether the interaction counts from the fragments among each other's orbitals
    components: Truth = False  # whether the interaction energy is parted into electrostatics, exchange and so on
    correction: Annotated[CorrectionKeys | None, BeforeValidator(parse.correction)] = None  # for a larger basis
    # The correlation outside the active spaces; None: left out
    dynamic_correlation: Annotated[DynamicCorrelationKeys | None, BeforeValidator(parse.dynamic_correlation)] = None
    vibrations: Annotated[VibrationKeys | None, BeforeValidator(parse.vibrations)] = None  # None: nothing vibrates
    # The vectors a, b and c of a crystal, of which the fragments are one cell; `periodic` takes them from its file
    lattice: Annotated[tuple[tuple[Number, ...], ...], BeforeValidator(parse.lattice)] = ()

    @property
    def method(self) -> Method:
        """The many-body method, which is `direct` until one has been chosen."""
        return METHODS[self.many_body.method or DIRECT.name]

    @property
    def separable(self) -> bool:
        """Whether the fragments are separate molecules, and not shares of one set of orbitals."""
        return not (self.fcidump or self.whole)

    @property
    def orthonormal(self) -> bool:
        """Whether the calculation aims at FCI, so that orthonormal orbitals, mixed across fragments, may be used.

        Higher orders, fixed charges, XR2 and the paper's solvers are defined over the isolated fragments' orbitals.
        """
        complete = self.xr.order == (0,) and self.xr.charges == "auto" and self.method.exact_groups
        return complete and self.solver.method == "residual"

    def with_defaults(self, fragments: int, aligned: int) -> DeckKeys:
        """The keys with the defaults that follow from other keys and from the system.

        The system has so many `fragments`, whose spins make the multiplicity `aligned` when they are parallel.
        """
        xr, solver = self.xr, self.solver
        adaptive = "filter" not in solver.model_fields_set if solver.adaptive is None else solver.adaptive
        if solver.method == "optimal":
            solver = _filled_in(solver, {"filter": OPTIMAL_FILTER})
        if solver.method != "residual":
            xr = _filled_in(xr, PAPER_XR)
            solver = _filled_in(solver, PAPER_SOLVER)
        keys = self.model_copy(update={"xr": xr, "many_body": self._many_body_with_defaults(fragments, aligned)})
        solver = solver.model_copy(update={"adaptive": adaptive and keys.orthonormal})
        if dressing := self.dynamic_correlation:
            flows = FLOWS_FOR_STATES if self._selects("states") else DEFAULT_FLOWS
            dressing = _filled_in(dressing, {"flow": flows[dressing.method]})
            keys = keys.model_copy(update={"dynamic_correlation": dressing})
        return keys.model_copy(update={"solver": solver})

    def _selects(self, rule: str) -> bool:
        """Whether the active space of any molecule has this rule as its `select`."""
        entries = [self.whole] if self.whole else self.fragments or ()
        return any(entry.active_space and entry.active_space.select == rule for entry in entries)

    def _many_body_with_defaults(self, fragments: int, aligned: int) -> ManyBodyKeys:
        method = self.many_body.method or self._default_method(fragments, aligned).name
        defaults: dict[str, Any] = {}
        if method == EXCITONS.name:
            defaults["bodies"] = 2
            if (fragments > ALL_PAIRS_UP_TO and self.separable) or self.lattice:
                defaults["cutoff"] = EXCITON_CUTOFF / (BOHR if self.units == "bohr" else 1.0)
        if method in (EXCITONS.name, INCREMENTS.name) and (self.lattice or (self._selects("empty") and fragments > 1)):
            defaults["polarization"] = PolarizationKeys()
        return _filled_in(self.many_body, defaults).model_copy(update={"method": method})

    def _default_method(self, fragments: int, aligned: int) -> Method:
        """The many-body method of a deck that names none."""
        has_own_keys = self.many_body.charge or self.many_body.levels or "states" in self.many_body.model_fields_set
        if has_own_keys or self.vibrations or self.lattice:
            return EXCITONS
        if (fragments <= DIRECT_UP_TO and not self.many_body.polarization) or not self.separable:
            return DIRECT
        excited = self.xr.roots > 1 or self.xr.couplings or self.xr.multiplicity not in ((), (aligned,))
        return EXCITONS if excited else INCREMENTS


def _filled_in(section: AnySection, defaults: dict[str, Any]) -> AnySection:
    """The section with these `defaults` for the keys that have not been set."""
    unset = {key: value for key, value in defaults.items() if key not in section.model_fields_set}
    return section.model_copy(update=unset)


SECTIONS: dict[str, type[Section]] = {  # by the key that they stand under, for hints about misplaced keys
    "fragments": FragmentKeys,
    "whole": FragmentKeys,
    "active_space": ActiveSpaceKeys,
    "scf": SCFKeys,
    "rotate": RotationKeys,
    "xr": XRKeys,
    "solver": SolverKeys,
    "screening": ScreeningKeys,
    "many_body": ManyBodyKeys,
    "states": ExcitonStatesKeys,
    "polarization": PolarizationKeys,
    "correction": CorrectionKeys,
    "dynamic_correlation": DynamicCorrelationKeys,
    "vibrations": VibrationKeys,
}
