"""The entries under `fragments`: their atoms, and what their files add to their keys."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.expressions import check_defined
from xrsolve.deck.geometry import BOHR, Atom, LineError, parse_atoms
from xrsolve.deck.placement import Body
from xrsolve.deck.resolved import Fragment, formula, fragment_of, high_spin
from xrsolve.deck.schema import DeckKeys, FragmentKeys
from xrsolve.deck.source import DeckSource, KeyPath
from xrsolve.deck.structures.cluster import FiniteStructure
from xrsolve.deck.structures.formats import LARGEST_STRUCTURE, parse_structure
from xrsolve.deck.structures.frame import Frame
from xrsolve.deck.structures.ions import Charge
from xrsolve.deck.structures.periodic import cut_out, made_whole
from xrsolve.deck.structures.xyz import is_xyz
from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError

Pieces = list[tuple[list[Atom], FragmentKeys]]


class FragmentList:
    """`given` has the keys of each of the `fragments`; an entry that is split stands for several. A `whole` is one."""

    def __init__(self, source: DeckSource, keys: DeckKeys, folder: Path) -> None:
        self._source, self._keys, self._folder = source, keys, folder
        self.fragments: list[Fragment] = []
        self.given: list[FragmentKeys] = []
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self._labels: list[str] = []
        self._frames: dict[str, Frame] = {}
        self._clusters: dict[str, FiniteStructure] = {}
        self._with_deduced_charges: set[str] = set()
        self._parts: dict[str, list[Fragment]] = defaultdict(list)  # by the file that they are only a part of
        origins: list[int] = []
        if keys.whole:
            self._add(("whole",), keys.whole)
            return
        for index, entry in enumerate(keys.fragments or ()):
            self._add(("fragments", index), entry)
            origins += [index] * (len(self.fragments) - len(origins))
        source.renumber("fragments", origins)
        for name, parts in self._parts.items():
            self._check_parts(name, parts)
        self.notes, self.doubts = list(dict.fromkeys(self.notes)), list(dict.fromkeys(self.doubts))

    def _add(self, path: KeyPath, entry: FragmentKeys) -> None:
        error = self._source.error
        for key in ("orbitals", "electrons"):
            if getattr(entry, key) is not None:
                raise error((*path, key), "this key belongs under active_space, or to a deck with fcidump")
        if sum(source is not None for source in (entry.geometry, entry.xyz, entry.structure)) != 1:
            raise error(path, "give either geometry or xyz or structure")
        for key in ("atoms", "split", "frame", "cells", "radius"):
            if getattr(entry, key) and entry.file is None:
                raise error((*path, key), "this key takes a part of an `xyz` or `structure` file")
        if entry.split and entry.rotate:
            raise error((*path, "rotate"), "a rotation is that of one fragment; use `atoms` rather than `split`")
        for lines, own in self._pieces(path, entry):
            if len(self._labels) > MOST_ATOMS:
                raise error(path, f"more than the limit of {MOST_ATOMS} atoms")
            body = Body(tuple(lines), own.rotate, own.translate)
            try:
                for value in body.values:
                    check_defined(value, self._keys.variables)
            except ValueError as fault:
                raise error(path, str(fault)) from None
            self.fragments.append(fragment_of(self._source, path, own, body))
            self.given.append(own)
            frame = self._frames.get(name := _label(own))
            if frame and len(lines) < len(frame.atoms) and not _is_crystal(frame, own):
                self._parts[name].append(self.fragments[-1])

    def _pieces(self, path: KeyPath, entry: FragmentKeys) -> Pieces:
        """The atoms of each fragment, in the deck's units, and its keys."""
        name, text = _label(entry) or f"fragment {len(self.fragments)}", entry.geometry or ""
        with self._blamed(path, entry):
            if entry.file is None and not is_xyz(text):
                return [(parse_atoms(text, self._keys.variables, self._labels), entry)]
            frame = self._frame(path, entry, name)
            if _is_crystal(frame, entry):
                pieces, units = self._of_crystal(path, entry, name, frame), "angstrom"
            else:
                units = frame.units or ("angstrom" if entry.file else self._keys.units)
                pieces = self._of_molecules(path, entry, name, frame, units)
        self._labels += [atom.symbol.lower() for atoms, _ in pieces for atom in atoms]
        scale = 1.0 if units == self._keys.units else BOHR if units == "bohr" else 1 / BOHR
        return [([atom.scaled(scale) for atom in atoms], keys) for atoms, keys in pieces]

    @contextmanager
    def _blamed(self, path: KeyPath, entry: FragmentKeys) -> Iterator[None]:
        """A reader's ValueError becomes an error at the key that names the text."""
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
        if name not in self._frames:
            with self._source.at((*path, _file_key(entry))):
                text = read_text(self._folder / entry.file, LARGEST_STRUCTURE) if entry.file else entry.geometry
            frame = parse_structure(text or "", entry.frame)
            is_plain = not _is_crystal(frame, entry) and (entry.file or self._keys.units == "angstrom")
            self._frames[name] = frame = made_whole(frame) if is_plain else frame
            self.notes += [f"{name}: {note}" for note in frame.notes]
            self.doubts += [f"{name}: {warning}" for warning in frame.warnings]
        return self._frames[name]

    def _of_molecules(self, path: KeyPath, entry: FragmentKeys, name: str, frame: Frame, units: str) -> Pieces:
        """The fragments of an entry whose file is no crystal: all of it, its `atoms`, or each molecule of those."""
        if max(entry.atoms, default=0) > len(frame.atoms):
            raise self._source.error((*path, "atoms"), f"{quoted(name)} has only {len(frame.atoms)} atoms")
        parts = [[k - 1 for k in entry.atoms] or list(range(len(frame.atoms)))]
        protons = sum(NUCLEAR_CHARGES[atom.symbol] for atom in frame.atoms)
        may_be_ion = entry.file and protons % 2 and frame.charge is None and frame.multiplicity is None
        if not (entry.split or entry.atoms or may_be_ion) or len(parts[0]) > MOST_ATOMS:
            return [(frame.atoms, self._with_state(name, frame, entry))]
        if name not in self._clusters:
            self._clusters[name] = FiniteStructure(frame, BOHR if units == "bohr" else 1.0)
        cluster, pieces = self._clusters[name], []
        if entry.split:
            parts = cluster.molecules_among(parts[0])
            formulas = (formula([frame.atoms[k] for k in part]) for part in parts[:12])
            self.notes.append(f"{name} is split into {', '.join(formulas)}{', ...' * (len(parts) > 12)}")
        for part in parts:
            atoms = [frame.atoms[k] for k in part]
            if len(part) == len(frame.atoms) and not may_be_ion:
                pieces.append((atoms, self._with_state(name, frame, entry)))
                continue
            charge = cluster.charge_of(part)
            if not entry.split and not charge.is_of_ion:  # whoever chooses the atoms of a radical means one
                charge = replace(charge, doubt="")
            pieces.append((atoms, self._with_charge(name, atoms, charge, entry)))
        return pieces

    def _of_crystal(self, path: KeyPath, entry: FragmentKeys, name: str, frame: Frame) -> Pieces:
        for key, cause in (
            ("atoms", "a crystal is cut into whole molecules; choose them by `cells` or `radius`"),
            ("rotate", "a rotation is that of one fragment, and a crystal makes several"),
            ("cells" if entry.radius else "atoms", "give either `cells` or `radius`"),
        ):
            if getattr(entry, key):
                raise self._source.error((*path, key), cause)
        radius = entry.radius and entry.radius * (BOHR if self._keys.units == "bohr" else 1.0)
        stretch = frame.is_crystal if entry.standard_hydrogens is None else entry.standard_hydrogens
        cutout = cut_out(frame, entry.cells, radius, stretch)
        kinds = Counter(formula(atoms) for atoms, _ in cutout.molecules)
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        self.notes += [f"{name}: {note}" for note in (*cutout.notes, f"the fragments are {counts}")]
        self.doubts += [f"{name}: {doubt}" for doubt in cutout.warnings]
        return [(atoms, self._with_charge(name, atoms, charge, entry)) for atoms, charge in cutout.molecules]

    def _with_charge(self, name: str, atoms: list[Atom], charge: Charge, entry: FragmentKeys) -> FragmentKeys:
        """The keys of one molecule of a file. A deck that gives a charge or an open shell needs no guess or doubt."""
        is_settled = "charge" in entry.model_fields_set or (entry.multiplicity or 1) > 1
        if charge.doubt and not is_settled:
            self.doubts.append(f"{name}: {formula(atoms)} {charge.doubt}")
        if not charge.source or is_settled and charge.is_deduced:
            return entry
        if charge.is_deduced:
            self._with_deduced_charges.add(name)
        stated = Frame(atoms, charge=charge.value, multiplicity=charge.multiplicity, stated_in=charge.source)
        return self._with_state(f"{name}, {formula(atoms)}", stated, entry)

    def _with_state(self, name: str, frame: Frame, entry: FragmentKeys) -> FragmentKeys:
        """The file's charge and multiplicity, where the deck gives none."""
        taken = {}
        for key in ("charge", "multiplicity"):
            if (stated := getattr(frame, key)) is None:
                continue
            if key not in entry.model_fields_set:
                taken[key] = stated
            elif stated != getattr(entry, key):
                self.doubts.append(f"{name} has the {key} {stated}, and the deck's {getattr(entry, key)} is used")
                if key == "charge":  # then its multiplicity is that of another ion
                    break
        if taken.get("charge") or taken.get("multiplicity", 0) > 2:
            said = " and ".join(f"{key} {value}" for key, value in taken.items())
            self.notes.append(f"{name}: {said} from its {frame.stated_in}")
        return entry.model_copy(update=taken)

    def _check_parts(self, name: str, parts: list[Fragment]) -> None:
        """What a file states is of all its atoms, so it can only be compared."""
        frame = self._frames[name]
        whole = sum(len(own.atoms) for own in parts) == len(frame.atoms)
        charge = sum(own.charge for own in parts)
        is_completed = name in self._with_deduced_charges and not charge
        if frame.charge not in (None, charge) and (whole or frame.charge) and not is_completed:
            self.doubts.append(
                f"{name} has the charge {frame.charge}, and the fragments from it add up to {charge}; give each its "
                "`atoms` and `charge`"
            )
        elif whole and frame.multiplicity not in (None, high_spin(parts), *self._keys.xr.multiplicity):
            self.doubts.append(
                f"{name} has the multiplicity {frame.multiplicity}, and the fragments from it make {high_spin(parts)}; "
                "give each its `multiplicity`, or set xr.multiplicity"
            )


def _file_key(entry: FragmentKeys) -> str:
    return "structure" if entry.structure else "xyz"


def _label(entry: FragmentKeys) -> str:
    """What messages call its file."""
    return (entry.file or "") + (f", frame {entry.frame}" if entry.frame else "")


def _is_crystal(frame: Frame, entry: FragmentKeys) -> bool:
    return frame.is_crystal or bool(entry.cells or entry.radius)
