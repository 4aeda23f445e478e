"""A deck with every default resolved."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from xrsolve.deck.connectivity import close_atoms
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.expressions import FARTHEST, variables_in
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.placement import Body, Position, placed
from xrsolve.deck.plausibility import geometry_doubts
from xrsolve.deck.schema import ActiveSpaceKeys, DeckKeys, FragmentKeys
from xrsolve.deck.source import DeckSource, KeyPath
from xrsolve.deck.text import quoted, suggestion
from xrsolve.errors import InputError

CLOSEST_ATOMS = 0.1  # ångström
MOST_TOLD = 3
NOBLE_GAS_ELECTRONS = (0, 2, 10, 18, 36, 54, 86)
ATOMIC_KEYS = (
    "basis",
    "ecp",
    "cartesian",
    "molecule",
    "whole",
    "density_fitting",
    "counterpoise",
    "correction",
    "dynamic_correlation",
)


@dataclass(frozen=True)
class Fragment:
    """With an `active_space`, the core and the active orbitals are known only once those have been chosen.

    A fragment of an FCIDUMP file has no atoms, but `listed` orbitals and `listed_electrons`. So has one of a
    `whole` molecule once its SCF is known, and `members` are its atoms there, from 1.
    """

    name: str
    body: Body
    charge: int
    multiplicity: int
    frozen_core: int
    active_orbitals: int | None  # None: all that are not core
    in_potentials: int = 0  # the electrons that core potentials stand for
    active_space: ActiveSpaceKeys | None = None
    listed: tuple[int, ...] = ()
    listed_electrons: int = 0
    members: tuple[int, ...] = ()

    @property
    def atoms(self) -> tuple[Atom, ...]:
        return self.body.atoms

    @property
    def electrons(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons, frozen core included."""
        total = sum(NUCLEAR_CHARGES[atom.symbol] for atom in self.atoms) - self.in_potentials - self.charge
        total = self.listed_electrons if self.listed else total
        return (total + self.multiplicity - 1) // 2, (total - self.multiplicity + 1) // 2

    @property
    def sector(self) -> tuple[int, int]:
        """The same without the core."""
        return self.electrons[0] - self.frozen_core, self.electrons[1] - self.frozen_core

    @property
    def carrier(self) -> int:
        """1 if it is a closed shell with a hole, -1 if one with an extra electron, and else 0."""
        return (self.charge > 0) - (self.charge < 0) if self.multiplicity == 2 else 0

    @property
    def closed_pairs(self) -> int:
        """The pairs of valence electrons in that closed shell."""
        return (sum(self.sector) + self.carrier) // 2

    @property
    def kind(self) -> tuple:
        """What two fragments must share, besides their atoms, to have the same states."""
        chosen = []
        if space := self.active_space:  # it names checkpoints, in which the default `average` has always been a 1
            text = space.model_dump_json().replace('"average":null', '"average":1') + " " * (space.average == 1)
            chosen = [zlib.crc32(text.encode())]
        return self.charge, self.multiplicity, self.frozen_core, self.active_orbitals or 0, *chosen


def high_spin(fragments: Sequence[Fragment]) -> int:
    """The multiplicity with all fragments' spins aligned."""
    return 1 + sum(own.multiplicity - 1 for own in fragments)


def letter(number: int) -> str:
    """What stands for a fragment in the names of states."""
    return chr(ord("A") + number) if number < 26 else f"F{number}"


def formula(atoms: Sequence[Atom]) -> str:
    """Carbon and hydrogen first, as in Hill's order, but with hydrides as chemists write them: LiH, NH3, H2O, HF."""
    counts = Counter(atom.symbol for atom in atoms)
    after_hydrogen = set(counts) if "C" in counts else {"O", "S", "Se", "Te", "F", "Cl", "Br", "I"}
    order = sorted(counts, key=lambda symbol: (symbol != "C", symbol in after_hydrogen - {"H"}, symbol == "H", symbol))
    return "".join(symbol + (str(counts[symbol]) if counts[symbol] > 1 else "") for symbol in order)


def default_core(atoms: Sequence[Atom], alpha: int, beta: int, replaced: Mapping[str, int]) -> int:
    """The noble-gas cores, in orbitals; the next smaller ones if those would leave no valence electron.

    What core potentials have `replaced` does not count.
    """
    shells = [_noble_cores(NUCLEAR_CHARGES[atom.symbol], replaced.get(atom.symbol, 0)) for atom in atoms]
    for back in range(1, len(NOBLE_GAS_ELECTRONS)):
        if (core := sum(own[max(len(own) - back, 0)] for own in shells)) <= beta and core < alpha:
            return core
    return 0


def _noble_cores(charge: int, replaced: int) -> list[int]:
    """The orbitals left of each noble-gas core of an atom. A potential of 60 or more holds 4f, unlike xenon."""
    return [
        max(count - replaced + (14 if count == 54 and replaced >= 60 else 0), 0) // 2
        for count in NOBLE_GAS_ELECTRONS
        if count < charge
    ]


def fragment_of(
    source: DeckSource, path: KeyPath, keys: FragmentKeys, body: Body, replaced: Mapping[str, int] | None = None
) -> Fragment:
    """`replaced` counts, by element, the electrons that core potentials stand for."""
    if not (atoms := body.atoms):
        raise source.error(path, "a fragment has only dummy atoms")
    in_potentials = sum((replaced or {}).get(atom.symbol, 0) for atom in atoms)
    electrons = sum(NUCLEAR_CHARGES[atom.symbol] for atom in atoms) - in_potentials - keys.charge
    outside = " outside the core potentials" if in_potentials else ""
    if electrons < 0:
        raise source.error((*path, "charge"), f"a charge of {keys.charge} leaves {electrons} electrons{outside}")
    multiplicity = keys.multiplicity or 1 + electrons % 2
    beta, odd = divmod(electrons - multiplicity + 1, 2)
    if beta < 0 or odd:
        cause = f"multiplicity {multiplicity} is impossible with {electrons} electrons{outside} (charge {keys.charge})"
        raise source.error((*path, "multiplicity"), cause)
    core = default_core(atoms, electrons - beta, beta, replaced or {}) if keys.frozen_core is None else keys.frozen_core
    if core > beta:
        raise source.error((*path, "frozen_core"), f"{core} is more than the {beta} doubly occupied orbitals{outside}")
    name = formula(atoms) if keys.name is None else keys.name
    if keys.active_space:
        _check_active_space(source, path, keys, electrons, multiplicity)
    sizes = core, keys.active_orbitals, in_potentials
    return Fragment(name, body, keys.charge, multiplicity, *sizes, keys.active_space)


def _check_active_space(source: DeckSource, path: KeyPath, keys: FragmentKeys, total: int, multiplicity: int) -> None:
    space = keys.active_space
    assert space is not None
    for key in ("frozen_core", "active_orbitals"):
        if getattr(keys, key) is not None:
            raise source.error((*path, key), "active_space takes its place; give only one of them")
    electrons, orbitals, unpaired = space.electrons, space.orbitals or len(space.numbers), multiplicity - 1
    if space.select == "natural" and not (electrons and orbitals):
        cause = "give `electrons` and `orbitals`, or `select` pi, open, AO labels or orbital numbers"
    elif space.select == "open" and (not unpaired or {electrons or unpaired, orbitals or unpaired} != {unpaired}):
        cause = f"`open` takes just the singly occupied orbitals, and multiplicity {multiplicity} has {unpaired}"
    elif space.numbers and orbitals != len(space.numbers):
        cause = f"`select` names {len(space.numbers)} orbitals, and `orbitals` says {orbitals}"
    elif (electrons or 1) > total:
        cause = f"the fragment has only {total} electrons"
    elif electrons and (electrons < unpaired or (electrons - unpaired) % 2):
        cause = f"{electrons} active electrons cannot have the fragment's multiplicity {multiplicity}"
    elif 0 < 2 * orbitals < (electrons or unpaired) + unpaired:
        cause = f"{electrons or unpaired} electrons of multiplicity {multiplicity} do not fit in {orbitals} orbitals"
    else:
        return
    raise source.error((*path, "active_space"), cause)


@dataclass(frozen=True)
class Deck:
    """`keys` holds the options, `text` the deck as given, and `folder` is where its relative paths start.

    `notes` say what was taken from the files that it names, and `doubts` what in those was not.
    """

    keys: DeckKeys
    fragments: tuple[Fragment, ...]
    text: str
    overrides: tuple[str, ...]
    folder: Path
    source: DeckSource
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    molecule: Deck | None = None  # `whole`, as a deck with that one fragment
    is_whole: bool = False  # whether this is such a deck

    @property
    def bohr_per_unit(self) -> float:
        return 1.0 if self.keys.units == "bohr" else 1 / BOHR

    @property
    def carrier(self) -> int:
        """The charge that moves through an aggregate."""
        return self.keys.many_body.charge + sum(fragment.carrier for fragment in self.fragments)

    def at(self, variables: Mapping[str, float]) -> Deck:
        """The same deck with other values of some of its variables."""
        keys = self.keys.model_copy(update={"variables": self.keys.variables | dict(variables)})
        return replace(self, keys=keys, molecule=self.molecule and self.molecule.at(variables))

    def with_potentials(self, replaced: Mapping[str, int]) -> Deck:
        """The deck once it is known how many electrons of each element the core potentials stand for."""
        given = self.keys.fragments or [
            FragmentKeys(charge=f.charge, multiplicity=f.multiplicity) for f in self.fragments
        ]
        fragments = (
            fragment_of(self.source, self.path_of(m), keys, own.body, replaced)
            for m, (keys, own) in enumerate(zip(given, self.fragments))
        )
        return replace(self, fragments=tuple(fragments))

    def with_basis(self, basis: str | dict[str, str], frozen_core: bool) -> Deck:
        """The same fragments with all orbitals of another basis, and their default cores or none."""
        given = tuple(
            FragmentKeys(
                name=f.name, charge=f.charge, multiplicity=f.multiplicity, frozen_core=None if frozen_core else 0
            )
            for f in self.fragments
        )
        changes = {
            "basis": basis,
            "fragments": given,
            "correction": None,
            "dynamic_correlation": None,
            "density_fitting": False,
        }
        keys = self.keys.model_copy(update=changes | {"cartesian": self.keys.cartesian})  # no file may change it now
        return replace(self, keys=keys).with_potentials({})

    def check_used(self, variable: str) -> None:
        bodies = (fragment.body for fragment in (self.molecule or self).fragments)
        used = {name for body in bodies for value in body.values for name in variables_in(value)}
        if variable not in used:
            raise InputError(f"unknown variable {quoted(variable)}: no coordinate uses it{suggestion(variable, used)}")

    def multiplicity_error(self, cause: str) -> InputError:
        """An error at the place that set `xr.multiplicity`."""
        if self.keys.molecule is None or "multiplicity" in (self.source.data.get("xr") or {}):
            return self.source.error(("xr", "multiplicity"), cause)
        return self.source.error(("molecule",), f"overall multiplicity {self.keys.xr.multiplicity[0]}: {cause}")

    def positions(self) -> list[list[Position]]:
        """Each fragment's atoms, in bohr."""
        positions: list[list[Position]] = []
        try:
            for own in placed((fragment.body for fragment in self.fragments), self.keys.variables):
                positions.append([tuple(x * self.bohr_per_unit for x in position) for position in own])
        except ValueError as error:
            raise self.source.error(self.path_of(len(positions)), str(error)) from None
        return positions

    def warnings(self) -> list[str]:
        """The `doubts`, and those of each fragment's geometry. Of many with one name, only the first few are told."""
        if self.molecule:
            return self.molecule.warnings()
        found, told = list(self.doubts), Counter[str]()
        for m, (fragment, positions) in enumerate(zip(self.fragments, self.positions())):
            in_angstrom = [tuple(x * BOHR for x in position) for position in positions]
            if told[fragment.name] < MOST_TOLD:
                doubts = geometry_doubts([atom.symbol for atom in fragment.atoms], in_angstrom)
                found += [f"fragment {m} ({fragment.name}) {doubt}" for doubt in doubts]
                told[fragment.name] += bool(doubts)
        return found

    def check_geometry(self) -> None:
        if self.molecule:
            self.molecule.check_geometry()
        for name, value in self.keys.variables.items():
            if abs(value) > FARTHEST:
                raise self.source.error(("variables", name), f"{value:g} is beyond the limit of {FARTHEST:g}")
        for (m, i), (n, j), distance in close_atoms(self.positions(), CLOSEST_ATOMS / BOHR):
            first, second = (
                f"{self.fragments[f].atoms[a].symbol} (fragment {f}, atom {a})" for f, a in ((m, i), (n, j))
            )
            raise self.source.error(
                self.path_of(n), f"{first} and {second} are on top of each other, {distance * BOHR:.3g} Å apart"
            )

    def resolved(self) -> dict[str, Any]:
        """Plain data that is itself a valid deck, with every default written out."""
        data = self.keys.model_dump(mode="json", exclude={"molecule", "whole"})
        data["fragments"] = [_resolved_fragment(own) for own in self.fragments]
        if self.molecule:
            data["whole"] = _resolved_fragment(self.molecule.fragments[0])
            data["fragments"] = [
                {"name": fragment.name}
                | given.model_dump(mode="json", include={"atoms", "electrons", "multiplicity", "charge"})
                for fragment, given in zip(self.fragments, self.keys.fragments or ())
            ]
        for key in ATOMIC_KEYS if self.keys.fcidump else ("fcidump", "fcidump_notation"):
            data.pop(key, None)
        for key in () if self.keys.method.model_space else ("states", "charge"):
            del data["many_body"][key]
        data["solver"]["initial_states"] = dict(self.keys.solver.initial_states)
        return data | {"screening": data["screening"] or "none"}

    def path_of(self, fragment: int) -> KeyPath:
        if self.is_whole:
            return ("whole",)
        return ("fragments", fragment) if self.keys.molecule is None else ("molecule",)


def _resolved_fragment(own: Fragment) -> dict[str, Any]:
    state = {"charge": own.charge, "multiplicity": own.multiplicity}
    if own.listed:
        return {"name": own.name, "orbitals": list(own.listed), "electrons": own.listed_electrons} | state
    sizes: dict[str, Any] = {"frozen_core": own.frozen_core, "active_orbitals": own.active_orbitals}
    if own.active_space:
        sizes = {"active_space": own.active_space.model_dump(mode="json")}
    return {"name": own.name} | own.body.resolved() | state | sizes
