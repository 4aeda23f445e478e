"""From the entries under a deck's `fragments` to fragments: their atoms, and the charges and spins that files state.

An entry has atom lines of its own or names a structure file. One entry makes several fragments if it has `split`, or if
its file is a crystal. What the deck states always wins over what a file states.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.expressions import check_defined
from xrsolve.deck.fragment import Fragment, formula, fragment_of, high_spin
from xrsolve.deck.geometry import BOHR, Atom, LineError, parse_atoms
from xrsolve.deck.placement import Body, CrystalPlace, Lattice
from xrsolve.deck.schema import DeckKeys, FragmentKeys
from xrsolve.deck.source import DeckSource, KeyPath
from xrsolve.deck.structures.cluster import FiniteStructure
from xrsolve.deck.structures.formats import LARGEST_STRUCTURE, parse_structure
from xrsolve.deck.structures.frame import Frame, abridged
from xrsolve.deck.structures.ions import Charge
from xrsolve.deck.structures.periodic import cut_out, made_whole, nearest_images
from xrsolve.deck.structures.xyz import is_xyz
from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError

MOST_LISTED = 12  # the molecules of a split file that its note names


@dataclass(frozen=True)
class _Part:
    """One fragment of an entry: its atoms, and the entry's keys with what the file adds to them."""

    atoms: list[Atom]
    keys: FragmentKeys
    place: CrystalPlace | None = None


class FragmentList:
    """The `fragments` of a deck's entries, or the one molecule of its `whole`.

    given[m] has the keys of fragments[m]. `notes` tell the user what was taken from files, and `doubts` are warnings.
    """

    def __init__(self, source: DeckSource, keys: DeckKeys, folder: Path) -> None:
        self._source = source
        self._keys = keys
        self._folder = folder
        self.fragments: list[Fragment] = []
        self.given: list[FragmentKeys] = []
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.lattice = keys.lattice  # in the deck's units; that of the file, if the entries are `periodic`
        self._labels: list[str] = []  # of all atoms so far, to which Z-matrix lines may refer
        self._entry_numbers: list[int] = []  # for each fragment, the entry that it comes from
        # The rest is by the name of a file, since several entries may take atoms from one.
        self._frames: dict[str, Frame] = {}
        self._clusters: dict[str, FiniteStructure] = {}
        self._with_deduced_charges: set[str] = set()
        self._partial_fragments: dict[str, list[Fragment]] = defaultdict(list)  # with only some of the file's atoms
        self._unclaimed: dict[str, Counter[str]] = {}  # the numbers of molecules, by formula, that no `only` names
        self._solutes: dict[str, list[Atom]] = {}  # the first molecule that an `only` has taken
        if keys.whole:
            self._add(("whole",), keys.whole, 0)
            return
        for number, entry in enumerate(keys.fragments or ()):
            self._add(("fragments", number), entry, number)
        source.renumber("fragments", self._entry_numbers)
        for name, fragments in self._partial_fragments.items():
            self._compare_totals(name, fragments)
        for name, unclaimed in self._unclaimed.items():
            if unclaimed:
                self.notes.append(
                    f"{name}: no `only` names its {abridged(f'{n} {kind}' for kind, n in unclaimed.items())}"
                )
        self.notes = list(dict.fromkeys(self.notes))
        self.doubts = list(dict.fromkeys(self.doubts))

    def _add(self, path: KeyPath, entry: FragmentKeys, number: int) -> None:
        """Append the fragments of the entry with this number."""
        self._check_keys(path, entry)
        entry = self._at_its_frame(path, entry)
        for part in self._with_formula(path, entry, self._parts(path, entry, number)):
            if len(self._labels) > MOST_ATOMS:
                raise self._source.error(path, f"more than the limit of {MOST_ATOMS} atoms")
            body = Body(tuple(part.atoms), entry.rotate, entry.translate, part.place)
            try:
                for value in body.values:
                    check_defined(value, self._keys.variables)
            except ValueError as fault:
                raise self._source.error(path, str(fault)) from None
            fragment = fragment_of(self._source, path, part.keys, body)
            self.fragments.append(fragment)
            self.given.append(part.keys)
            self._entry_numbers.append(number)
            frame = self._frames.get(_file_name(entry))
            if frame and len(part.atoms) < len(frame.atoms) and not _is_crystal(frame, entry):
                self._partial_fragments[_file_name(entry)].append(fragment)

    def _at_its_frame(self, path: KeyPath, entry: FragmentKeys) -> FragmentKeys:
        """The entry with a number for its `frame`, if that names a variable."""
        if not isinstance(entry.frame, str):
            return entry
        number = self._keys.variables.get(entry.frame)
        if self._keys.whole:
            cause = "a variable chooses the frame of separate fragments only; give a number"
        elif number is None:
            cause = f"unknown variable {quoted(entry.frame)}; define it under `variables`"
        elif number < 1 or number != round(number):
            cause = f"{entry.frame} is {number:g}, and frames are whole numbers from 1"
        else:
            return entry.model_copy(update={"frame": round(number)})
        raise self._source.error((*path, "frame"), cause)

    def _with_formula(self, path: KeyPath, entry: FragmentKeys, parts: list[_Part]) -> list[_Part]:
        """Those of an entry's molecules that its `only` names, if it has that key."""
        if entry.only is None:
            return parts
        name, frame = _file_name(entry), self._frames[_file_name(entry)]
        if not (entry.split or _is_crystal(frame, entry)):
            raise self._source.error((*path, "only"), "this key picks among molecules; add `split: true`")
        chosen = [part for part in parts if sorted(atom.symbol for atom in part.atoms) == entry.only.split()]
        unclaimed = self._unclaimed.setdefault(name, Counter(formula(part.atoms) for part in parts))
        if not chosen:
            present = abridged(formula(part.atoms) for part in parts)
            raise self._source.error((*path, "only"), f"{quoted(name)} has no such molecule, but {present}")
        self.notes.append(f"{entry.file} gives {len(chosen)} {formula(chosen[0].atoms)}")
        del unclaimed[formula(chosen[0].atoms)]
        if frame.cell is None or _is_crystal(frame, entry):
            return chosen
        # A simulation leaves its solute anywhere in the box, and beyond the nearest face there would be no solvent.
        solute = self._solutes.setdefault(name, chosen[0].atoms)
        scale = (BOHR if frame.units == "bohr" else 1.0) / (BOHR if self._keys.units == "bohr" else 1.0)
        moved = nearest_images([part.atoms for part in chosen], solute, frame.cell, scale)
        self.notes.append(
            f"{name}: each molecule is taken at its image in the cell nearest to the first, {formula(solute)}"
        )
        return [replace(part, atoms=atoms) for part, atoms in zip(chosen, moved)]

    def _check_keys(self, path: KeyPath, entry: FragmentKeys) -> None:
        """Refuse keys that do not go together, whatever the entry's file holds."""
        error = self._source.error
        for key in ("orbitals", "electrons"):
            if getattr(entry, key) is not None:
                raise error((*path, key), "this key belongs under active_space, or to a deck with fcidump")
        if sum(source is not None for source in (entry.geometry, entry.xyz, entry.structure)) != 1:
            raise error(path, "give either geometry or xyz or structure")
        for key in ("atoms", "split", "only", "frame", "cells", "radius", "periodic"):
            if getattr(entry, key) and entry.file is None:
                raise error((*path, key), "this key takes a part of an `xyz` or `structure` file")
        if entry.periodic and (entry.cells or entry.radius or self._keys.whole or self._keys.lattice):
            raise error((*path, "periodic"), "this is the whole crystal; drop `cells`, `radius`, `whole` or `lattice`")
        if entry.periodic and isinstance(entry.frame, str):
            raise error((*path, "frame"), "an infinite crystal has one lattice; give the number of one frame")
        periodic = [other for other in self._keys.fragments or () if other.periodic]
        if periodic and (not entry.periodic or (entry.file, entry.frame) != (periodic[0].file, periodic[0].frame)):
            raise error(
                path, "an infinite crystal leaves no room for it; all entries must be `periodic`, from one file"
            )
        if entry.split and entry.rotate:
            raise error((*path, "rotate"), "a rotation is that of one fragment; use `atoms` rather than `split`")

    def _parts(self, path: KeyPath, entry: FragmentKeys, number: int) -> list[_Part]:
        """The fragments of an entry, with their atoms in the deck's units."""
        name = _file_name(entry) or f"fragment {len(self.fragments)}"
        text = entry.geometry or ""
        with self._blamed(path, entry):
            if entry.file is None and not is_xyz(text):
                return [_Part(parse_atoms(text, self._keys.variables, self._labels), entry)]
            frame = self._frame(path, entry, name)
            if _is_crystal(frame, entry):
                units = "angstrom"
                parts = self._of_crystal(path, entry, name, frame, number)
            else:
                units = frame.units or ("angstrom" if entry.file else self._keys.units)
                parts = self._of_molecules(path, entry, name, frame, units)
        self._labels += [atom.symbol.lower() for part in parts for atom in part.atoms]
        scale = 1.0
        if units != self._keys.units:
            scale = BOHR if units == "bohr" else 1 / BOHR
        return [replace(part, atoms=[atom.scaled(scale) for atom in part.atoms]) for part in parts]

    @contextmanager
    def _blamed(self, path: KeyPath, entry: FragmentKeys) -> Iterator[None]:
        """Turn a reader's ValueError into an InputError at the deck key that holds or names the text."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            offset = error.offset if isinstance(error, LineError) else None
            if entry.file is None:
                raise self._source.error((*path, "geometry"), str(error), offset or 0) from None
            line = "" if offset is None else f", line {offset + 1}"
            raise self._source.error((*path, _file_key(entry)), f"{entry.file}{line}: {error}") from None

    def _frame(self, path: KeyPath, entry: FragmentKeys, name: str) -> Frame:
        """The structure of an entry, which is read once for all entries that name it."""
        if name not in self._frames:
            with self._source.at((*path, _file_key(entry))):
                text = read_text(self._folder / entry.file, LARGEST_STRUCTURE) if entry.file else entry.geometry
            frame = parse_structure(text or "", int(entry.frame) if entry.frame else None)
            # XYZ text within a deck in bohr is left alone, since made_whole takes unstated units for ångström.
            if not _is_crystal(frame, entry) and (entry.file or self._keys.units == "angstrom"):
                frame = made_whole(frame)
            self._frames[name] = frame
            self.notes += [f"{name}: {note}" for note in frame.notes]
            self.doubts += [f"{name}: {warning}" for warning in frame.warnings]
        return self._frames[name]

    def _of_molecules(self, path: KeyPath, entry: FragmentKeys, name: str, frame: Frame, units: str) -> list[_Part]:
        """The fragments of an entry whose file is no crystal: all of it, its `atoms`, or each molecule of those."""
        if max(entry.atoms, default=0) > len(frame.atoms):
            raise self._source.error((*path, "atoms"), f"{quoted(name)} has only {len(frame.atoms)} atoms")
        chosen = [k - 1 for k in entry.atoms] or list(range(len(frame.atoms)))
        protons = sum(NUCLEAR_CHARGES[atom.symbol] for atom in frame.atoms)
        may_be_ion = entry.file and protons % 2 and frame.charge is None and frame.multiplicity is None
        needs_bonds = entry.split or entry.atoms or may_be_ion
        if not needs_bonds or len(chosen) > MOST_ATOMS:
            return [_Part(frame.atoms, self._with_state(name, frame, entry))]

        if name not in self._clusters:
            self._clusters[name] = FiniteStructure(frame, BOHR if units == "bohr" else 1.0)
        cluster = self._clusters[name]
        selections = cluster.molecules_among(chosen) if entry.split else [chosen]
        if entry.split and entry.only is None:
            formulas = [formula([frame.atoms[k] for k in selection]) for selection in selections[:MOST_LISTED]]
            ellipsis = ", ..." if len(selections) > MOST_LISTED else ""
            self.notes.append(f"{name} is split into {', '.join(formulas)}{ellipsis}")

        parts = []
        for selection in selections:
            atoms = [frame.atoms[k] for k in selection]
            if len(selection) == len(frame.atoms) and not may_be_ion:
                parts.append(_Part(atoms, self._with_state(name, frame, entry)))
                continue
            charge = cluster.charge_of(selection)
            if not entry.split and not charge.is_of_ion:  # whoever chooses the atoms of a radical means a radical
                charge = replace(charge, doubt="")
            parts.append(_Part(atoms, self._with_charge(name, atoms, charge, entry)))
        return parts

    def _of_crystal(self, path: KeyPath, entry: FragmentKeys, name: str, frame: Frame, number: int) -> list[_Part]:
        """The molecules that the entry with this number cuts out of a crystal, in ångström, each with its place."""
        error = self._source.error
        if entry.atoms:
            raise error((*path, "atoms"), "a crystal is cut into whole molecules; choose them by `cells` or `radius`")
        if entry.rotate:
            raise error((*path, "rotate"), "a rotation is that of one fragment, and a crystal makes several")
        if entry.cells and entry.radius:
            raise error((*path, "cells"), "give either `cells` or `radius`")
        radius = entry.radius
        if radius and self._keys.units == "bohr":
            radius *= BOHR
        standard_hydrogens = frame.is_crystal if entry.standard_hydrogens is None else entry.standard_hydrogens
        symmetrize = entry.periodic if entry.symmetrize is None else entry.symmetrize
        cutout = cut_out(frame, entry.cells, radius, standard_hydrogens, symmetrize)

        kinds = Counter(formula(molecule.atoms) for molecule in cutout.molecules)
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        self.notes += [f"{name}: {note}" for note in (*cutout.notes, f"the fragments are {counts}")]
        self.doubts += [f"{name}: {doubt}" for doubt in cutout.warnings]

        vectors = tuple(tuple(x / BOHR for x in vector) for vector in cutout.cell.vectors)
        lattice = Lattice(number, vectors, cutout.cell.periodic)
        if entry.periodic and not all(lattice.periodic):
            raise error((*path, "periodic"), "its cell does not repeat along all three axes; cut a piece by `cells`")
        if entry.periodic:
            self.lattice = vectors if self._keys.units == "bohr" else tuple(map(tuple, cutout.cell.vectors))
        parts = []
        for molecule in cutout.molecules:
            keys = self._with_charge(name, molecule.atoms, cutout.charges[molecule.number], entry)
            place = None if entry.periodic else CrystalPlace(lattice, molecule.number, molecule.cell)
            parts.append(_Part(molecule.atoms, keys, place))
        return parts

    def _with_charge(self, name: str, atoms: list[Atom], charge: Charge, entry: FragmentKeys) -> FragmentKeys:
        """The entry's keys for one molecule of its file, to which the file gives this `charge`.

        An entry that sets a charge or an open shell needs neither a charge that is deduced from bonds nor a doubt.
        """
        is_settled = "charge" in entry.model_fields_set or (entry.multiplicity or 1) > 1
        if charge.doubt and not is_settled:
            self.doubts.append(f"{name}: {formula(atoms)} {charge.doubt}")
        if not charge.source or (is_settled and charge.is_deduced):
            return entry
        if charge.is_deduced:
            self._with_deduced_charges.add(name)
        stated = Frame(atoms, charge=charge.value, multiplicity=charge.multiplicity, stated_in=charge.source)
        return self._with_state(f"{name}, {formula(atoms)}", stated, entry)

    def _with_state(self, name: str, frame: Frame, entry: FragmentKeys) -> FragmentKeys:
        """The entry's keys with the frame's charge and multiplicity, where the deck gives none."""
        taken = {}
        for key in ("charge", "multiplicity"):
            stated = getattr(frame, key)
            if stated is None:
                continue
            if key not in entry.model_fields_set:
                taken[key] = stated
            elif stated != getattr(entry, key):
                self.doubts.append(f"{name} has the {key} {stated}, and the deck's {getattr(entry, key)} is used")
                if key == "charge":  # then the file's multiplicity is that of another ion
                    break
        if taken.get("charge") or taken.get("multiplicity", 0) > 2:
            values = " and ".join(f"{key} {value}" for key, value in taken.items())
            self.notes.append(f"{name}: {values} from its {frame.stated_in}")
        return entry.model_copy(update=taken)

    def _compare_totals(self, name: str, fragments: list[Fragment]) -> None:
        """Warn if the fragments that share a file do not add up to the charge or multiplicity that it states."""
        frame = self._frames[name]
        has_all_atoms = sum(len(fragment.atoms) for fragment in fragments) == len(frame.atoms)
        charge = sum(fragment.charge for fragment in fragments)
        # A file may mark only some of its ions. Then the charges that its bonds add are right to make it neutral.
        is_completed = name in self._with_deduced_charges and not charge
        if frame.charge not in (None, charge) and (has_all_atoms or frame.charge) and not is_completed:
            self.doubts.append(
                f"{name} has the charge {frame.charge}, and the fragments from it add up to {charge}; give each its "
                "`atoms` and `charge`"
            )
        elif has_all_atoms and frame.multiplicity not in (None, high_spin(fragments), *self._keys.xr.multiplicity):
            self.doubts.append(
                f"{name} has the multiplicity {frame.multiplicity}, and the fragments from it make "
                f"{high_spin(fragments)}; give each its `multiplicity`, or set xr.multiplicity"
            )


def _file_key(entry: FragmentKeys) -> str:
    """The deck key by which an entry names its file."""
    return "structure" if entry.structure else "xyz"


def _file_name(entry: FragmentKeys) -> str:
    """The name that messages give to an entry's file and frame; empty if it has no file."""
    return (entry.file or "") + (f", frame {entry.frame}" if entry.frame else "")


def _is_crystal(frame: Frame, entry: FragmentKeys) -> bool:
    """Whether the entry is cut out of a crystal: its file is one, or the entry asks to repeat the file's cell."""
    return frame.is_crystal or bool(entry.cells or entry.radius or entry.periodic)
