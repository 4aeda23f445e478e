"""A validated deck and its fragments, with every default filled in: what the rest of the program reads."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from xrsolve.deck.connectivity import close_atoms
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.expressions import LARGEST_VALUE, variables_in
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.placement import Body, CrystalPlace, Lattice, Position, placed
from xrsolve.deck.plausibility import geometry_doubts
from xrsolve.deck.schema import ActiveSpaceKeys, DeckKeys, FragmentKeys, SCFKeys
from xrsolve.deck.source import DeckSource, KeyPath
from xrsolve.deck.text import quoted, suggestion
from xrsolve.errors import InputError

CLOSEST_ATOMS = 0.1  # ångström; closer atoms are refused as a slip, such as a line that is there twice
MOST_TOLD = 3  # fragments of one name that get geometry warnings; a crystal would repeat them for every copy
NOBLE_GAS_ELECTRONS = (0, 2, 10, 18, 36, 54, 86)
# The deck keys that need atoms, and so mean nothing beside an FCIDUMP file.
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
    """One fragment: its geometry, charge and spin, and which of its orbitals are frozen or active.

    With an `active_space`, `frozen_core` and `active_orbitals` are known only once the orbitals have been chosen.
    A fragment of an FCIDUMP file has no atoms, but `listed` orbitals. So has a fragment of a `whole` molecule, once
    that molecule's SCF is known.
    """

    name: str
    body: Body
    charge: int
    multiplicity: int
    frozen_core: int  # doubly occupied orbitals that are not correlated
    active_orbitals: int | None  # None: all that are not core
    in_potentials: int = 0  # the electrons that core potentials stand for
    active_space: ActiveSpaceKeys | None = None
    listed: tuple[int, ...] = ()  # its orbitals among those of the file or of the `whole` molecule
    listed_electrons: int = 0  # the electrons in those orbitals
    members: tuple[int, ...] = ()  # its atoms among those of the `whole` molecule, from 1
    scf: SCFKeys | None = None  # None if the deck sets nothing

    @property
    def atoms(self) -> tuple[Atom, ...]:
        """The real atoms, without dummy atoms."""
        return self.body.atoms

    @property
    def is_empty(self) -> bool:
        """Whether the fragment has no active orbitals, and so only one state."""
        return self.active_space is not None and self.active_space.select == "empty"

    @property
    def place(self) -> CrystalPlace | None:
        """The fragment's lattice, its number in the cell and its cell, if it was cut out of a crystal."""
        return self.body.place

    @property
    def electrons(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons, frozen core included."""
        if self.listed:
            total = self.listed_electrons
        else:
            total = sum(NUCLEAR_CHARGES[atom.symbol] for atom in self.atoms) - self.in_potentials - self.charge
        return (total + self.multiplicity - 1) // 2, (total - self.multiplicity + 1) // 2

    @property
    def sector(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons outside the frozen core."""
        return self.electrons[0] - self.frozen_core, self.electrons[1] - self.frozen_core

    @property
    def carrier(self) -> int:
        """The mobile charge that the fragment brings: 1 for a doublet cation, -1 for a doublet anion, and else 0."""
        if self.multiplicity != 2 or not self.charge:
            return 0
        return 1 if self.charge > 0 else -1

    @property
    def closed_pairs(self) -> int:
        """The pairs of valence electrons in the closed shell that is left when the `carrier` has moved away."""
        return (sum(self.sector) + self.carrier) // 2

    @property
    def kind(self) -> tuple:
        """The settings that two fragments must share, besides their atoms, to have the same states."""
        settings: tuple[int, ...] = self.charge, self.multiplicity, self.frozen_core, self.active_orbitals or 0
        if self.scf:
            settings += (zlib.crc32(self.scf.model_dump_json().encode()),)
        if not self.active_space:
            return settings
        # The kind names checkpoints. Result files spell the default `average` as 1, so a stated 1 is marked by a space.
        text = self.active_space.model_dump_json().replace('"average":null', '"average":1')
        if self.active_space.average == 1:
            text += " "
        return *settings, zlib.crc32(text.encode())


def high_spin(fragments: Sequence[Fragment]) -> int:
    """The multiplicity with all fragments' spins aligned."""
    return 1 + sum(fragment.multiplicity - 1 for fragment in fragments)


def letter(number: int) -> str:
    """The label of a fragment in the names of states: A to Z for the numbers 0 to 25, and then F26, F27 and so on."""
    return chr(ord("A") + number) if number < 26 else f"F{number}"


def formula(atoms: Sequence[Atom]) -> str:
    """The chemical formula, in Hill's order if there is carbon, and with hydrides as usual: LiH, NH3, H2O, HF."""
    counts = Counter(atom.symbol for atom in atoms)
    after_hydrogen = set(counts) if "C" in counts else {"O", "S", "Se", "Te", "F", "Cl", "Br", "I"}
    order = sorted(counts, key=lambda symbol: (symbol != "C", symbol in after_hydrogen - {"H"}, symbol == "H", symbol))
    return "".join(symbol + (str(counts[symbol]) if counts[symbol] > 1 else "") for symbol in order)


def default_core(atoms: Sequence[Atom], alpha: int, beta: int, replaced: Mapping[str, int]) -> int:
    """The number of orbitals that are frozen by default in a fragment with these `alpha` and `beta` electrons.

    Each atom gives its largest noble-gas core, less the electrons that a core potential has `replaced`. If that would
    freeze an open shell or leave no valence electron, as in Li+, every atom falls back to its next smaller core.
    """
    cores_by_atom = [_noble_cores(NUCLEAR_CHARGES[atom.symbol], replaced.get(atom.symbol, 0)) for atom in atoms]
    for back in range(1, len(NOBLE_GAS_ELECTRONS)):
        core = sum(cores[max(len(cores) - back, 0)] for cores in cores_by_atom)
        if core <= beta and core < alpha:
            return core
    return 0


def _noble_cores(charge: int, replaced: int) -> list[int]:
    """The orbitals of each noble-gas core of an atom, ascending, that a potential for `replaced` electrons leaves.

    A potential for 60 or more electrons holds the 14 of the 4f shell, which are no part of xenon's core.
    """
    return [
        max(count - replaced + (14 if count == 54 and replaced >= 60 else 0), 0) // 2
        for count in NOBLE_GAS_ELECTRONS
        if count < charge
    ]


def fragment_of(
    source: DeckSource, path: KeyPath, keys: FragmentKeys, body: Body, replaced: Mapping[str, int] | None = None
) -> Fragment:
    """The fragment with these keys and this geometry. Raises InputError at `path` if its electrons do not fit.

    `replaced` counts, by element, the electrons that core potentials stand for.
    """
    atoms = body.atoms
    if not atoms:
        raise source.error(path, "a fragment has only dummy atoms")
    replaced = replaced or {}
    in_potentials = sum(replaced.get(atom.symbol, 0) for atom in atoms)
    electrons = sum(NUCLEAR_CHARGES[atom.symbol] for atom in atoms) - in_potentials - keys.charge
    outside = " outside the core potentials" if in_potentials else ""
    if electrons < 0:
        raise source.error((*path, "charge"), f"a charge of {keys.charge} leaves {electrons} electrons{outside}")
    multiplicity = keys.multiplicity or 1 + electrons % 2
    beta, odd = divmod(electrons - multiplicity + 1, 2)
    if beta < 0 or odd:
        cause = f"multiplicity {multiplicity} is impossible with {electrons} electrons{outside} (charge {keys.charge})"
        raise source.error((*path, "multiplicity"), cause)
    core = default_core(atoms, electrons - beta, beta, replaced) if keys.frozen_core is None else keys.frozen_core
    if core > beta:
        raise source.error((*path, "frozen_core"), f"{core} is more than the {beta} doubly occupied orbitals{outside}")
    name = formula(atoms) if keys.name is None else keys.name
    if keys.active_space:
        _check_active_space(source, path, keys, electrons, multiplicity)
    scf = None if keys.scf == SCFKeys() else keys.scf
    return Fragment(
        name, body, keys.charge, multiplicity, core, keys.active_orbitals, in_potentials, keys.active_space, scf=scf
    )


def _check_active_space(source: DeckSource, path: KeyPath, keys: FragmentKeys, total: int, multiplicity: int) -> None:
    """Refuse an active space that a fragment with `total` electrons and this multiplicity cannot have."""
    space = keys.active_space
    assert space is not None
    for key in ("frozen_core", "active_orbitals"):
        if getattr(keys, key) is not None:
            raise source.error((*path, key), "active_space takes its place; give only one of them")
    electrons = space.electrons
    orbitals = space.orbitals or len(space.numbers)
    unpaired = multiplicity - 1
    if space.select != "states" and (space.singlets, space.triplets) != (None, None):
        cause = "`singlets` and `triplets` are for `select: states`; with other orbitals, `average` counts the states"
    elif space.select == "natural" and not (electrons and orbitals):
        cause = "give `electrons` and `orbitals`, or `select` states, pi, open, AO labels or orbital numbers"
    elif space.select == "empty" and unpaired:
        cause = f"`empty` is for closed shells, and the multiplicity is {multiplicity}; a radical needs at least `open`"
    elif space.select == "empty" and (electrons or orbitals or (space.average or 1) > 1):
        cause = "`empty` has no electrons and no orbitals, and only one state"
    elif space.select == "empty":
        return
    elif space.select == "states" and unpaired:
        cause = (
            f"`auto` chooses for the singlets and triplets of a closed shell, and the multiplicity is {multiplicity}; "
            "`select` pi or open, or give `electrons` and `orbitals`"
        )
    elif space.select == "states" and electrons:
        cause = "`select: states` finds the electrons itself; limit its size by `singlets`, `triplets` or `orbitals`"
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


class Frames(Protocol):
    """The frames of a deck's structure files; see `trajectory.Trajectory`."""

    @property
    def variables(self) -> list[str]: ...

    @property
    def digest(self) -> str: ...

    def moved(
        self, fragments: Sequence[Fragment], variables: Mapping[str, float]
    ) -> tuple[tuple[Fragment, ...], tuple[str, ...]]: ...


@dataclass(frozen=True)
class Deck:
    """A validated input deck, at one set of values of its variables."""

    keys: DeckKeys  # all options
    fragments: tuple[Fragment, ...]
    text: str  # the deck as it was given
    overrides: tuple[str, ...]  # the key.path=value assignments that were applied to that text
    folder: Path  # where relative paths start
    source: DeckSource  # makes errors that name a key and its line
    notes: tuple[str, ...] = ()  # for the user, such as what was taken from the files that the deck names
    doubts: tuple[str, ...] = ()  # warnings about those files
    molecule: Deck | None = None  # the `whole` molecule, as a deck with that one fragment
    is_whole: bool = False  # whether this deck is the `molecule` of another
    trajectory: Frames | None = None  # what reads the fragments again, if a variable chooses their frame
    frame_fault: str | None = None  # why that failed. `check_geometry` raises it, so that it fails only this point

    @property
    def bohr_per_unit(self) -> float:
        """The factor that turns the deck's lengths into bohr."""
        return 1.0 if self.keys.units == "bohr" else 1 / BOHR

    @property
    def lattices(self) -> list[Lattice]:
        """The lattice of each entry that is cut out of a crystal. Each of its fragments has a `place` in it."""
        return list(dict.fromkeys(fragment.place.lattice for fragment in self.fragments if fragment.place))

    @property
    def cell_vectors(self) -> list[list[float]]:
        """The vectors a, b and c in bohr, if the fragments are one cell of an infinite crystal; else nothing."""
        return [[x * self.bohr_per_unit for x in vector] for vector in self.keys.lattice]

    @property
    def has_neighbours(self) -> bool:
        """Whether any fragment meets another, or its own copies in a crystal."""
        return len(self.fragments) > 1 or bool(self.keys.lattice)

    @cached_property
    def chromophores(self) -> list[int]:
        """The numbers of the fragments that have states of their own, which are all but the empty ones."""
        return [m for m, fragment in enumerate(self.fragments) if not fragment.is_empty]

    @property
    def carrier(self) -> int:
        """The charge that moves through an aggregate: 1 for a hole, -1 for an electron, and 0 if there is none."""
        return self.keys.many_body.charge + sum(fragment.carrier for fragment in self.fragments)

    def at(self, variables: Mapping[str, float]) -> Deck:
        """The deck with other values of some of its variables."""
        keys = self.keys.model_copy(update={"variables": self.keys.variables | dict(variables)})
        if self.trajectory:
            try:
                fragments, doubts = self.trajectory.moved(self.fragments, keys.variables)
            except InputError as error:
                return replace(self, keys=keys, frame_fault=str(error))
            return replace(self, keys=keys, fragments=fragments, doubts=doubts, frame_fault=None)
        return replace(self, keys=keys, molecule=self.molecule and self.molecule.at(variables))

    def with_potentials(self, replaced: Mapping[str, int]) -> Deck:
        """The deck once it is known how many electrons of each element the core potentials stand for."""
        entries = self.keys.fragments or [
            FragmentKeys(charge=fragment.charge, multiplicity=fragment.multiplicity) for fragment in self.fragments
        ]
        fragments = (
            fragment_of(self.source, self.path_of(m), entry, fragment.body, replaced)
            for m, (entry, fragment) in enumerate(zip(entries, self.fragments))
        )
        return replace(self, fragments=tuple(fragments))

    def with_basis(self, basis: str | dict[str, str], frozen_core: bool) -> Deck:
        """The deck in another basis, with all orbitals active except, if `frozen_core`, the default cores."""
        core = None if frozen_core else 0
        entries = tuple(
            FragmentKeys(
                name=fragment.name, charge=fragment.charge, multiplicity=fragment.multiplicity, frozen_core=core
            )
            for fragment in self.fragments
        )
        changes = {
            "basis": basis,
            "fragments": entries,
            "correction": None,
            "dynamic_correlation": None,
            "density_fitting": False,
            "cartesian": self.keys.cartesian,  # marks the key as set, so that a basis file cannot change it
        }
        return replace(self, keys=self.keys.model_copy(update=changes)).with_potentials({})

    def check_used(self, variable: str) -> None:
        """Raise InputError unless some coordinate, rotation or translation uses this variable."""
        bodies = (fragment.body for fragment in (self.molecule or self).fragments)
        used = {name for body in bodies for value in body.values for name in variables_in(value)}
        used.update(self.trajectory.variables if self.trajectory else ())
        if variable not in used:
            raise InputError(f"unknown variable {quoted(variable)}: no coordinate uses it{suggestion(variable, used)}")

    def multiplicity_error(self, cause: str) -> InputError:
        """An error at the place that set `xr.multiplicity`."""
        if self.keys.molecule is None or "multiplicity" in (self.source.data.get("xr") or {}):
            return self.source.error(("xr", "multiplicity"), cause)
        return self.source.error(("molecule",), f"overall multiplicity {self.keys.xr.multiplicity[0]}: {cause}")

    def positions(self) -> list[list[Position]]:
        """The positions of each fragment's atoms, in bohr."""
        positions: list[list[Position]] = []
        try:
            for atoms in placed((fragment.body for fragment in self.fragments), self.keys.variables):
                positions.append([tuple(x * self.bohr_per_unit for x in position) for position in atoms])
        except ValueError as error:
            raise self.source.error(self.path_of(len(positions)), str(error)) from None
        return positions

    def warnings(self) -> list[str]:
        """The `doubts` about the deck's files, and a warning for each implausible geometry of a fragment."""
        if self.molecule:
            return self.molecule.warnings()
        warnings = list(self.doubts)
        warned = Counter[str]()  # the number of fragments of each name
        for m, (fragment, positions) in enumerate(zip(self.fragments, self.positions())):
            if warned[fragment.name] < MOST_TOLD:
                in_angstrom = [tuple(x * BOHR for x in position) for position in positions]
                doubts = geometry_doubts([atom.symbol for atom in fragment.atoms], in_angstrom)
                warnings += [f"fragment {m} ({fragment.name}) {doubt}" for doubt in doubts]
                warned[fragment.name] += bool(doubts)
        return warnings

    def check_geometry(self) -> None:
        """Raise InputError if the frame is faulty, a variable is absurdly large, or two atoms coincide."""
        if self.frame_fault:
            raise InputError(self.frame_fault)
        if self.molecule:
            self.molecule.check_geometry()
        for name, value in self.keys.variables.items():
            if abs(value) > LARGEST_VALUE:
                raise self.source.error(("variables", name), f"{value:g} is beyond the limit of {LARGEST_VALUE:g}")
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
        data["fragments"] = [_resolved_fragment(fragment) for fragment in self.fragments]
        if self.molecule:
            data["whole"] = _resolved_fragment(self.molecule.fragments[0])
            data["fragments"] = [
                {"name": fragment.name}
                | entry.model_dump(mode="json", include={"atoms", "electrons", "multiplicity", "charge"})
                for fragment, entry in zip(self.fragments, self.keys.fragments or ())
            ]
        unused_keys = ATOMIC_KEYS if self.keys.fcidump else ("fcidump", "fcidump_notation")
        for key in unused_keys:
            data.pop(key, None)
        if not self.keys.method.model_space:
            del data["many_body"]["states"], data["many_body"]["charge"], data["many_body"]["levels"]
        data["many_body"]["polarization"] = data["many_body"]["polarization"] or False  # a blank would be the default
        for key in ("vibrations", "lattice"):
            if not data[key]:
                del data[key]
        data["solver"]["initial_states"] = dict(self.keys.solver.initial_states)
        return data | {"screening": data["screening"] or "none"}

    def path_of(self, fragment: int) -> KeyPath:
        """The deck key at which an error of the fragment with this number is reported."""
        if self.is_whole:
            return ("whole",)
        return ("fragments", fragment) if self.keys.molecule is None else ("molecule",)


def _resolved_fragment(fragment: Fragment) -> dict[str, Any]:
    """The entry under `fragments` that gives this fragment, with every default written out."""
    name = {"name": fragment.name}
    state = {"charge": fragment.charge, "multiplicity": fragment.multiplicity}
    if fragment.listed:
        return name | {"orbitals": list(fragment.listed), "electrons": fragment.listed_electrons} | state
    sizes: dict[str, Any] = {"frozen_core": fragment.frozen_core, "active_orbitals": fragment.active_orbitals}
    if fragment.active_space:
        sizes = {"active_space": fragment.active_space.model_dump(mode="json")}
    scf = {"scf": fragment.scf.model_dump(mode="json", exclude_none=True)} if fragment.scf else {}
    return name | fragment.body.resolved() | state | sizes | scf
