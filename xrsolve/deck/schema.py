"""The keys of a deck, their types and their defaults."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from xrsolve.deck import values
from xrsolve.deck.expressions import Value, parse_value
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.methods import DIRECT, EXCITONS, INCREMENTS, METHODS, Method
from xrsolve.deck.orbital_names import numbers_from_one, selection
from xrsolve.deck.text import plain, quoted
from xrsolve.deck.values import Count, Fraction, Number, Positive, PositiveCount, Text, Truth, Weight, Whole, choice

SWEEP_METHODS = ("covariant", "contravariant", "hermitian", "gradient-free")
CORRECTION_METHODS = ("mp2", "ccsd", "ccsd(t)")
SPIN_NAMES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
UNIT_SYNONYMS = dict.fromkeys(("ang", "angstroms", "ångström", "å"), "angstrom") | dict.fromkeys(("au", "a.u."), "bohr")
ALL_PAIRS_UP_TO = 8  # molecules; `excitons` gives more a cutoff of
EXCITON_CUTOFF = 5.0  # ångström

PAPER_DEFAULTS: dict[str, dict[str, Any]] = {
    "xr": {"order": (1,), "charges": (1, 0, -1)},
    "solver": {"filter": 1e-7, "filter_vectors": "right", "initial_states": {1: 2, 0: 10, -1: 10}},
}
SCREENING_PRESETS = {
    "large": {"singles": 1 / 8, "doubles": 1 / 8, "triples": 1 / 1.25, "spin_flips": 1 / 1.1},
    "small": {"singles": 1 / 5, "doubles": 1 / 4, "triples": 1 / 1.1, "spin_flips": 1 / 1.1},
}


def _orders(value: Any) -> tuple[int | str, ...]:
    try:
        orders = ["exact" if values.word(item) == "exact" else values.whole(item) for item in values.listed(value)]
    except ValueError as error:
        raise ValueError(f"{error}; an order is 0, 1, 2, ... or exact") from None
    if any(isinstance(order, int) and order < 0 for order in orders):
        raise ValueError("an order cannot be negative")
    return tuple(reversed(dict.fromkeys(reversed(orders))))


def _charges(value: Any) -> tuple[int, ...] | str:
    if isinstance(value, str) and values.word(value) == "auto":
        return "auto"
    charges = sorted({values.whole(item) for item in values.listed(value)}, reverse=True)
    if 0 not in charges:
        raise ValueError("must include 0: charges count from each fragment's own")
    return tuple(charges)


def _multiplicities(value: Any) -> tuple[int, ...]:
    words = [] if value == [] else [values.word(item) for item in values.listed(value)]
    numbers = {1 + SPIN_NAMES.index(word) if word in SPIN_NAMES else values.whole(word) for word in words}
    if min(numbers, default=1) < 1:
        raise ValueError("a multiplicity is 2 S + 1, so 1 or more")
    return tuple(sorted(numbers))


def _initial_states(value: Any) -> dict[int, Any]:
    if not isinstance(value, dict):
        raise ValueError("expected counts by charge, as in {1: 2, 0: 10, -1: 10}")
    counts = {values.whole(charge): count for charge, count in value.items()}
    if len(counts) < len(value):
        raise ValueError("a charge is repeated")
    return counts


def _screening(value: Any) -> Any:
    if isinstance(value, dict):
        return SCREENING_PRESETS["large"] | {key: own for key, own in value.items() if own is not None}
    return SCREENING_PRESETS.get(choice("large", "small", "none")(value))


def _references(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(choice("fci", "ccsd", "ccsd(t)"), values.listed(value) if value else [])))


def _basis(value: Any) -> str | dict[str, str]:
    if isinstance(value, dict):
        names = {plain(element).capitalize(): values.scalar(name).strip() for element, name in value.items()}
        if len(names) < len(value):
            raise ValueError("an element is repeated")
        return names
    return values.scalar(value).strip()


def _correction(value: Any) -> Any:
    """A method alone is short for a section that names it."""
    if isinstance(value, dict):
        return value
    return None if values.word(value) in ("none", "false", "no", "off") else {"method": value}


def _dynamic_correlation(value: Any) -> Any:
    """`true`, or the method alone, is short for the section with its defaults."""
    if isinstance(value, dict | DynamicCorrelationKeys):
        return value
    if values.word(value) in ("none", "false", "no", "off"):
        return None
    return {} if values.word(value) in ("true", "yes", "on") else {"method": value}


def _correction_bases(value: Any) -> tuple[str | dict[str, str], ...]:
    if len(bases := () if value == [] else tuple(map(_basis, values.listed(value)))) > 2:
        raise ValueError("give one basis, or two to extrapolate")
    return bases


def _active_space(value: Any) -> Any:
    """A selection alone is short for a section that names it."""
    return value if isinstance(value, dict | ActiveSpaceKeys) else {"select": value}


def _none_if_auto(value: Any) -> Any:
    return None if values.word(value) == "auto" else value


def _fitting(value: Any) -> bool | str:
    return "auto" if values.word(value) == "auto" else values.truth(value)


def _geometry(value: Any) -> str:
    lines = values.listed(value)
    return "\n".join(" ".join(map(values.scalar, values.listed(line))) for line in lines)


def _value(value: Any) -> Value:
    return parse_value(values.scalar(value))


def _vector(value: Any) -> tuple[Value, ...]:
    if len(parts := value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)) != 3:
        raise ValueError("expected x, y and z, as in [0, 0, R]")
    return tuple(map(_value, parts))


def _axis(value: Any) -> tuple[Value, ...]:
    if isinstance(value, str) and (word := values.word(value)) in ("x", "y", "z"):
        return tuple(float(word == own) for own in "xyz")
    return _vector(value)


def _pivot(value: Any) -> str | int | tuple[Value, ...]:
    if not isinstance(value, str) or len(value.replace(",", " ").split()) > 1:
        return _vector(value)
    if values.word(value) in ("centre", "center"):
        return "centre"
    if not plain(value).isdecimal() or not (atom := values.whole(value)):
        raise ValueError("expected centre, the number of one of the fragment's atoms from 1, or a point [x, y, z]")
    return atom


def _atom_numbers(value: Any) -> tuple[int, ...]:
    return numbers_from_one(value, "atom")


def _cells(value: Any) -> tuple[int, ...]:
    parts = re.split(r"[\s,x×]+", value.strip()) if isinstance(value, str) else values.listed(value)
    if len(counts := tuple(map(values.whole, parts))) != 3 or min(counts) < 1:
        raise ValueError("expected the numbers of cells along a, b and c, as in [4, 4, 3]")
    return counts


def _variables(value: Any) -> Any:
    for name, given in value.items() if isinstance(value, dict) else ():
        if given is None and name[:1].isdigit():  # {R: 4,5} reads as the two keys R and 5
            raise ValueError(f"{quoted(name)} follows a comma; use a decimal point, not a decimal comma")
        if not (name.isascii() and name.isidentifier()):
            raise ValueError(f"{quoted(name)} is not a name of letters, digits and _ that starts with a letter")
    return value


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, data: Any) -> Any:
        """A known key with no value stands for its default."""
        if isinstance(data, dict):
            return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}
        return data


class ActiveSpaceKeys(Section):
    electrons: PositiveCount | None = None
    orbitals: PositiveCount | None = None
    select: Annotated[Any, BeforeValidator(selection)] = "natural"
    optimize: Truth = True
    average: Annotated[PositiveCount | None, BeforeValidator(_none_if_auto)] = None  # None: the lowest level, whole

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(own for own in self.select if isinstance(own, int))

    @property
    def labels(self) -> tuple[str, ...]:
        return () if isinstance(self.select, str) or self.numbers else self.select


class RotationKeys(Section):
    axis: Annotated[tuple[Value, ...], BeforeValidator(_axis)]
    angle: Annotated[Value, BeforeValidator(_value)]
    about: Annotated[str | int | tuple[Value, ...], BeforeValidator(_pivot)] = "centre"

    @property
    def point(self) -> tuple[Value, ...]:
        return self.about if isinstance(self.about, tuple) else ()


class FragmentKeys(Section):
    geometry: Annotated[str, BeforeValidator(_geometry)] | None = None
    xyz: Text | None = None
    structure: Text | None = None
    frame: PositiveCount | None = None
    cells: Annotated[tuple[int, ...], BeforeValidator(_cells)] = ()
    radius: Positive | None = None
    standard_hydrogens: Truth | None = None  # None: for a CIF
    atoms: Annotated[tuple[int, ...], BeforeValidator(_atom_numbers)] = ()
    split: Truth = False
    rotate: Annotated[tuple[RotationKeys, ...], BeforeValidator(values.listed)] = ()
    translate: Annotated[tuple[Value, ...], BeforeValidator(_vector)] = ()
    name: Text | None = None
    charge: Whole = 0
    multiplicity: PositiveCount | None = None
    frozen_core: Count | None = None
    active_orbitals: PositiveCount | None = None
    active_space: Annotated[ActiveSpaceKeys, BeforeValidator(_active_space)] | None = None
    orbitals: Annotated[tuple[int, ...], BeforeValidator(numbers_from_one)] | None = None
    electrons: Count | None = None

    @property
    def file(self) -> str | None:
        """Either key takes any format."""
        return self.structure or self.xyz


class XRKeys(Section):
    order: Annotated[tuple[int | Literal["exact"], ...], BeforeValidator(_orders)] = (0,)
    charges: Annotated[tuple[int, ...] | Literal["auto"], BeforeValidator(_charges)] = "auto"
    roots: PositiveCount = 1
    multiplicity: Annotated[tuple[int, ...], BeforeValidator(_multiplicities)] = ()
    couplings: Truth = False


class SolverKeys(Section):
    method: Annotated[str, BeforeValidator(choice("residual", *SWEEP_METHODS, "optimal", "none"))] = "residual"
    filter: Weight = 1e-8
    adaptive: Truth | None = None
    filter_vectors: Annotated[str, BeforeValidator(choice("right", "both"))] = "both"
    initial_states: Annotated[dict[int, Count], BeforeValidator(_initial_states)] = {}
    sweeps: PositiveCount = 1
    tolerance: Positive = 1e-7
    max_iterations: PositiveCount = 100


class ScreeningKeys(Section):
    singles: Fraction
    doubles: Fraction
    triples: Fraction
    spin_flips: Fraction


StateCount = Annotated[Count | None, BeforeValidator(_none_if_auto)]  # None: as many as the molecule needs


class ExcitonStatesKeys(Section):
    singlets: StateCount = None
    triplets: StateCount = None
    ions: StateCount = None
    triplet_pairs: Truth = True
    separation: Positive | None = None  # None: as far as gives each molecule some tens of partners

    @property
    def has_pairs(self) -> bool:
        return self.triplet_pairs and self.triplets != 0

    @property
    def fewest(self) -> tuple[int, int, int]:
        """The least numbers of singlets, triplets and ions that a molecule gets: one for each `auto`."""
        singlets, triplets, ions = (
            1 if count is None else count for count in (self.singlets, self.triplets, self.ions)
        )
        return singlets, triplets, ions


class ManyBodyKeys(Section):
    method: Annotated[str, BeforeValidator(choice(*METHODS))] | None = None
    bodies: Annotated[int, values.bounded(values.whole, lambda n: n >= 2, "2 or more")] = 3
    cutoff: Positive | None = None
    filter: Weight = 1e-6
    states: ExcitonStatesKeys = ExcitonStatesKeys()
    charge: Annotated[int, values.bounded(values.whole, lambda n: abs(n) <= 1, "-1, 0 or 1")] = 0


class CorrectionKeys(Section):
    method: Annotated[str, BeforeValidator(choice(*CORRECTION_METHODS))] = "ccsd(t)"
    basis: Annotated[tuple[str | dict[str, str], ...], BeforeValidator(_correction_bases)] = ()
    frozen_core: Truth = True


class DynamicCorrelationKeys(Section):
    method: Annotated[str, BeforeValidator(choice("dsrg-pt2"))] = "dsrg-pt2"
    flow: Positive = 0.75  # hartree^-2
    frozen_core: Truth = True
    ensemble: Annotated[str, BeforeValidator(choice("average", "with-triplet"))] = "average"


class DeckKeys(Section):
    title: Text = ""
    basis: Annotated[str | dict[str, str], BeforeValidator(_basis)] = ""
    fcidump: Text | None = None
    fcidump_notation: Annotated[str, BeforeValidator(choice("auto", "chemists", "physicists"))] = "auto"
    ecp: Annotated[str | dict[str, str], BeforeValidator(_basis)] | None = None
    cartesian: Truth = False
    units: Annotated[str, BeforeValidator(choice("angstrom", "bohr", **UNIT_SYNONYMS))] = "angstrom"
    variables: Annotated[dict[str, Number], BeforeValidator(_variables)] = {}
    integrals: Annotated[str, BeforeValidator(choice("auto", "psi4", "pyscf"))] = "auto"
    density_fitting: Annotated[bool | Literal["auto"], BeforeValidator(_fitting)] = "auto"
    fragments: tuple[FragmentKeys, ...] | None = None
    molecule: Text | None = None
    whole: FragmentKeys | None = None
    xr: XRKeys = XRKeys()
    solver: SolverKeys = SolverKeys()
    screening: Annotated[ScreeningKeys | None, BeforeValidator(_screening)] = ScreeningKeys(
        **SCREENING_PRESETS["large"]
    )
    references: Annotated[tuple[str, ...], BeforeValidator(_references)] = ()
    many_body: ManyBodyKeys = ManyBodyKeys()
    symmetry: Truth = True
    counterpoise: Truth = False
    correction: Annotated[CorrectionKeys | None, BeforeValidator(_correction)] = None
    dynamic_correlation: Annotated[DynamicCorrelationKeys | None, BeforeValidator(_dynamic_correlation)] = None

    @property
    def method(self) -> Method:
        return METHODS[self.many_body.method or DIRECT.name]

    @property
    def separable(self) -> bool:
        """Whether the fragments are molecules of their own, and not shares of one set of orbitals."""
        return not (self.fcidump or self.whole)

    @property
    def orthonormal(self) -> bool:
        """Whether the answer is FCI whatever the orbitals. All else is defined over the fragments' own."""
        whole = self.xr.order == (0,) and self.xr.charges == "auto" and self.method.exact_groups
        return whole and self.solver.method == "residual"

    def with_defaults(self, fragments: int, aligned: int) -> DeckKeys:
        """Fill in the defaults that follow from the method, the number of fragments and their aligned multiplicity."""
        sections: dict[str, Any] = {"many_body": self._many_body(fragments, aligned)}
        for name, defaults in PAPER_DEFAULTS.items() if self.solver.method != "residual" else ():
            section = getattr(self, name)
            if name == "solver" and self.solver.method == "optimal":
                defaults = defaults | {"filter": 1e-6}
            unset = {key: value for key, value in defaults.items() if key not in section.model_fields_set}
            sections[name] = section.model_copy(update=unset)
        keys, solver = self.model_copy(update=sections), self.solver
        adaptive = "filter" not in solver.model_fields_set if solver.adaptive is None else solver.adaptive
        solver = keys.solver.model_copy(update={"adaptive": adaptive and keys.orthonormal})
        return keys.model_copy(update={"solver": solver})

    def _many_body(self, fragments: int, aligned: int) -> ManyBodyKeys:
        given, xr = self.many_body, self.xr
        excited = xr.roots > 1 or xr.couplings or xr.multiplicity not in ((), (aligned,))
        method = DIRECT if fragments <= 3 or not self.separable else EXCITONS if excited else INCREMENTS
        method = EXCITONS if given.charge or "states" in given.model_fields_set else method
        defaults: dict[str, Any] = {"method": given.method or method.name}
        if defaults["method"] == EXCITONS.name:
            defaults["bodies"] = 2
            if fragments > ALL_PAIRS_UP_TO and self.separable:
                defaults["cutoff"] = EXCITON_CUTOFF / (BOHR if self.units == "bohr" else 1.0)
        unset = {key: value for key, value in defaults.items() if key == "method" or key not in given.model_fields_set}
        return given.model_copy(update=unset)


SECTIONS: dict[str, type[Section]] = {
    "fragments": FragmentKeys,
    "whole": FragmentKeys,
    "active_space": ActiveSpaceKeys,
    "rotate": RotationKeys,
    "xr": XRKeys,
    "solver": SolverKeys,
    "screening": ScreeningKeys,
    "many_body": ManyBodyKeys,
    "states": ExcitonStatesKeys,
    "correction": CorrectionKeys,
    "dynamic_correlation": DynamicCorrelationKeys,
}
