"""The results of a calculation. Their fields are those of the JSON output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from xrsolve.results.codec import Tree, as_plain, restored
from xrsolve.results.sections import (
    ActiveSpace,
    CorrectionReport,
    Couplings,
    CrystalReport,
    DoubleExchangeReport,
    DressingReport,
    LadderLevel,
    ManyBodyReport,
    PointGroupReport,
    StateVibration,
)

INTERACTION_TERMS = ("xr", "counterpoise", "correction")
CHARACTERS = ("ground", "local", "charge_transfer", "double")


@dataclass(frozen=True)
class FragmentResult:
    """One fragment of a solved system. Its counts go by charge, relative to the fragment's own."""

    name: str
    energy: float | None  # by FCI, on its own; None for a share of one set of orbitals, which cannot be isolated
    states: dict[str, int]  # that XR kept
    determinants: dict[str, int]
    counterpoise_energy: float | None = None  # its energy among the orbitals of the whole system
    active_space: ActiveSpace | None = None


@dataclass(frozen=True)
class RootResult:
    """One eigenstate of the system, in atomic units. What the method cannot tell is None."""

    energy: float
    multiplicity: int | None  # None for a mixture of spins
    excitation_energy: float  # above the lowest root
    references: dict[str, float] = field(default_factory=dict)  # its energy by other methods
    oscillator_strength: float | None = None
    dipole: list[float] | None = None
    character: dict[str, float] | None = None  # the weight of each of the CHARACTERS
    leading: dict[str, float] = field(default_factory=dict)  # the weights of its largest products, by name
    symmetry: str | None = None  # the irrep
    transition_dipole: list[float] | None = None  # from the lowest root; its sign means nothing
    rotatory_strength: float | None = None  # Im <0| mu |n> . <n| m |0>
    participation: float | None = None  # the number of molecules that the excitation spreads over


@dataclass(frozen=True)
class Result:
    """One geometry. Energies are totals in hartree; a point that failed has none, and names the cause in `error`."""

    energy: float | None = None  # of the lowest root
    energies: list[float] = field(default_factory=list)  # of all roots
    by_order: dict[str, float] = field(default_factory=dict)  # the lowest root's, by XR order
    interaction_energy: float | None = None
    converged: bool = False
    iterations: int = 0
    error_estimate: float | None = None  # the solver's alone; see `model_error`
    fragments: list[FragmentResult] = field(default_factory=list)
    references: dict[str, float] = field(default_factory=dict)  # the lowest root's energy by other methods
    variables: dict[str, float] = field(default_factory=dict)
    integrals: str = ""  # the program that supplied them
    seconds: dict[str, float] = field(default_factory=dict)  # by stage
    warnings: list[str] = field(default_factory=list)
    spin_squares: list[float] = field(default_factory=list)  # <S^2> of each root
    many_body: ManyBodyReport | None = None
    title: str = ""
    method: str = ""
    order: str = ""
    basis: str = ""
    cartesian: bool = False
    index: int = 0  # of the point in its scan
    error: str | None = None
    exit_status: int = 0
    interaction_terms: dict[str, float] = field(default_factory=dict)  # they add up to `interaction_energy`
    counterpoise: bool = False
    correction: CorrectionReport | None = None
    roots: list[RootResult] = field(default_factory=list)
    exchange_coupling: float | None = None  # J of two open shells, for H = -2 J S1 . S2
    couplings: Couplings | None = None
    density_fitting: bool = False
    symmetry: PointGroupReport | None = None
    notes: list[str] = field(default_factory=list)  # what was taken from files, or done otherwise than asked
    dynamic_correlation: DressingReport | None = None
    model_error: str | None = None  # in words, what an active space may miss
    exchange_couplings: list[list[float]] | None = None  # J between all fragments, for three or more open shells
    heisenberg_misfit: float | None = None  # how far the roots are from the ladder that J makes, over its height
    spin_ladder: list[LadderLevel] = field(default_factory=list)
    exchange_coupling_range: list[float] | None = None  # the lowest and highest dressed J over a range of flows
    exchange_couplings_range: list[list[list[float]]] | None = None  # the same for the matrix, as two matrices
    double_exchange: DoubleExchangeReport | None = None
    components: dict[str, float] | None = None  # electrostatics, exchange, induction and dispersion
    vibrations: dict[str, dict[str, StateVibration]] | None = None  # by the name of a molecule, and by state
    crystal: CrystalReport | None = None

    @property
    def shown_terms(self) -> dict[str, float]:
        """The interaction terms worth listing: XR's and those that the deck asked for, or none if it asked for none."""
        asked = {
            "xr": self.counterpoise or self.correction,
            "counterpoise": self.counterpoise,
            "correction": self.correction,
        }
        return {name: energy for name, energy in self.interaction_terms.items() if asked[name]}

    def to_dict(self) -> dict[str, Any]:
        """The JSON fields, as plain dicts and lists."""
        return as_plain(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Result:
        """The result that has these JSON fields, which may be those of any earlier release."""
        return restored(cls, _missing_in_format_1(data) | data)


def _missing_in_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """The roots and interaction terms of a result that has only energies, as in files of format version 1."""
    roots = [{"energy": energy, "excitation_energy": energy - data["energy"]} for energy in data["energies"]]
    if data["interaction_energy"] is None:
        return {"roots": roots}
    terms = dict.fromkeys(INTERACTION_TERMS, 0.0) | {"xr": data["interaction_energy"]}
    return {"roots": roots, "interaction_terms": terms}


@dataclass(frozen=True)
class Record:
    """A result with the arrays that are stored beside it."""

    result: Result
    arrays: Tree


@dataclass(frozen=True)
class Results(Sequence[Result]):
    """The points of one calculation, in the order of its scan. With one point, it has that point's fields too.

    `identity` is what must agree for two files to be the same calculation, and `planned` is its number of points.
    """

    points: tuple[Result, ...]
    identity: dict[str, Any]
    deck: str = ""
    planned: int = 1
    damaged: tuple[str, ...] = ()  # the parts of a running job's file that could not be read

    @property
    def variable(self) -> str | None:
        """The variable that was scanned."""
        return self.identity.get("scan", {}).get("variable")

    @property
    def frame_variables(self) -> list[str]:
        """The variables that choose the frame of a trajectory."""
        return list(self.identity.get("frames", {}).get("variables", ()))

    @property
    def is_over_frames(self) -> bool:
        """Whether the points are frames of a trajectory, and differ in nothing else."""
        return self.variable in self.frame_variables and "across" not in self.identity["scan"]

    @property
    def units(self) -> str:
        return str(self.identity["units"])

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.points)

    def __getattr__(self, name: str) -> Any:
        if name not in Result.__dataclass_fields__ and name != "to_dict":
            raise AttributeError(name)
        if len(self.points) != 1:
            raise AttributeError(f"there are {len(self.points)} points; take {name} from one, as in results[0].{name}")
        return getattr(self.points[0], name)
