"""The results of a calculation. Their fields are those of the JSON output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, overload

Tree = dict[str, Any]  # nested by name, with arrays, numbers and text as leaves; stored as HDF5 groups

INTERACTION_TERMS = ("xr", "counterpoise", "correction")
CHARACTERS = ("ground", "local", "charge_transfer", "double")


@dataclass(frozen=True)
class FragmentResult:
    """The isolated fragment's FCI energy, and its states and determinants by relative charge.

    `counterpoise_energy` is its energy among the orbitals of the whole system, if that was computed.
    `active_space` has the `electrons`, `orbitals` and natural `occupations`. An FCIDUMP file gives no `energy`.
    """

    name: str
    energy: float | None
    states: dict[str, int]
    determinants: dict[str, int]
    counterpoise_energy: float | None = None
    active_space: dict[str, Any] | None = None


@dataclass(frozen=True)
class RootResult:
    """What the method cannot tell is None, as is the `multiplicity` of a mixture of spins.

    `character` has the weights of the CHARACTERS, and `leading` those of the largest products by name.
    """

    energy: float
    multiplicity: int | None
    excitation_energy: float
    references: dict[str, float] = field(default_factory=dict)
    oscillator_strength: float | None = None
    dipole: list[float] | None = None
    character: dict[str, float] | None = None
    leading: dict[str, float] = field(default_factory=dict)
    symmetry: str | None = None  # the irrep
    transition_dipole: list[float] | None = None  # from the lowest root; its sign means nothing
    rotatory_strength: float | None = None  # Im <0| mu |n> . <n| m |0>, in atomic units
    participation: float | None = None  # the number of molecules that the excitation spreads over


@dataclass(frozen=True)
class Result:
    """One geometry. Energies are totals in hartree; a point that failed has none, and names the cause in `error`."""

    energy: float | None = None
    energies: list[float] = field(default_factory=list)
    by_order: dict[str, float] = field(default_factory=dict)
    interaction_energy: float | None = None
    converged: bool = False
    iterations: int = 0
    error_estimate: float | None = None
    fragments: list[FragmentResult] = field(default_factory=list)
    references: dict[str, float] = field(default_factory=dict)
    variables: dict[str, float] = field(default_factory=dict)
    integrals: str = ""
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    spin_squares: list[float] = field(default_factory=list)
    many_body: dict[str, Any] | None = None
    title: str = ""
    method: str = ""
    order: str = ""
    basis: str = ""
    cartesian: bool = False
    index: int = 0
    error: str | None = None
    exit_status: int = 0
    interaction_terms: dict[str, float] = field(default_factory=dict)  # they add up to `interaction_energy`
    counterpoise: bool = False
    correction: dict[str, Any] | None = None
    roots: list[RootResult] = field(default_factory=list)
    exchange_coupling: float | None = None
    couplings: dict[str, Any] | None = None
    density_fitting: bool = False
    symmetry: dict[str, Any] | None = None  # the point `group`, its `axes`, and the subgroup that was `used`
    notes: list[str] = field(default_factory=list)  # what was taken from files, or done otherwise than asked
    dynamic_correlation: dict[str, Any] | None = None  # the deck's section, with its defaults
    model_error: str | None = None  # in words, what an active space may miss; `error_estimate` is the solver's alone
    exchange_couplings: list[list[float]] | None = None  # J between all fragments, for three or more open shells
    heisenberg_misfit: float | None = None  # how far the roots are from the ladder that J makes, over its height
    spin_ladder: list[dict[str, Any]] = field(default_factory=list)  # each multiplet's `multiplicity` and `energy`
    exchange_coupling_range: list[float] | None = None  # the lowest and highest dressed J over a range of flows
    exchange_couplings_range: list[list[list[float]]] | None = None  # the same for the matrix, as two matrices
    double_exchange: dict[str, Any] | None = None  # `B` and `J` of a mixed-valence pair, and their ranges

    @property
    def shown_terms(self) -> dict[str, float]:
        """XR's term and those that the deck asked for, or none if it asked for none."""
        asked = {"xr": self.counterpoise or self.correction, "counterpoise": self.counterpoise}
        return {name: own for name, own in self.interaction_terms.items() if asked.get(name, self.correction)}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Result:
        known = {own.name: data[own.name] for own in fields(cls) if own.name in data}
        known["fragments"] = [FragmentResult(**own) for own in data["fragments"]]
        if data["interaction_energy"] is not None:  # in format version 1, XR's is the only term
            only = dict.fromkeys(INTERACTION_TERMS, 0.0) | {"xr": data["interaction_energy"]}
            known.setdefault("interaction_terms", only)
        bare = [
            {"energy": own, "multiplicity": None, "excitation_energy": own - data["energy"]} for own in data["energies"]
        ]
        known["roots"] = [RootResult(**own) for own in data.get("roots", bare)]
        return cls(**known)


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
