"""The entries under `fragments`: their atoms, and what their XYZ files add to their keys."""

from collections import defaultdict
from pathlib import Path

from xrsolve.deck.connectivity import connected_parts
from xrsolve.deck.elements import covalent_radius
from xrsolve.deck.expressions import check_defined
from xrsolve.deck.geometry import BOHR, Atom, LineError, parse_atoms
from xrsolve.deck.model import Fragment, formula, fragment_of, high_spin
from xrsolve.deck.placement import Body, placed
from xrsolve.deck.schema import DeckKeys, FragmentKeys
from xrsolve.deck.source import KeyPath, Source
from xrsolve.deck.text import quoted, read_text
from xrsolve.deck.xyz import Frame, is_xyz, parse_xyz

MOST_ATOMS = 10_000
BONDED = 1.2  # times the sum of two covalent radii


class FragmentList:
    """`given` has the keys of each of the `fragments`; an entry that is split stands for several."""

    def __init__(self, source: Source, keys: DeckKeys, folder: Path) -> None:
        self._source, self._keys, self._folder = source, keys, folder
        self.fragments: list[Fragment] = []
        self.given: list[FragmentKeys] = []
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self._labels: list[str] = []
        self._frames: dict[str, Frame] = {}
        self._parts: dict[str, list[Fragment]] = defaultdict(list)  # by the file that they are only a part of
        origins: list[int] = []
        for index, entry in enumerate(keys.fragments or ()):
            self._add(("fragments", index), entry)
            origins += [index] * (len(self.fragments) - len(origins))
        source.renumber("fragments", origins)
        for name, parts in self._parts.items():
            self._check_parts(name, parts)

    def _add(self, path: KeyPath, entry: FragmentKeys) -> None:
        error = self._source.error
        for key in ("orbitals", "electrons"):
            if getattr(entry, key) is not None:
                raise error((*path, key), "this key belongs under active_space, or to a deck with fcidump")
        if (entry.geometry is None) == (entry.xyz is None):
            raise error(path, "give either geometry or xyz")
        for key in ("atoms", "split"):
            if getattr(entry, key) and entry.xyz is None:
                raise error((*path, key), "this key takes a part of an `xyz` file")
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
            if own.xyz and len(lines) < len(self._frames[own.xyz].atoms):
                self._parts[own.xyz].append(self.fragments[-1])

    def _pieces(self, path: KeyPath, entry: FragmentKeys) -> list[tuple[list[Atom], FragmentKeys]]:
        name, text = entry.xyz or f"fragment {len(self.fragments)}", entry.geometry or ""
        try:
            if entry.xyz is None and not is_xyz(text):
                return [(parse_atoms(text, self._keys.variables, self._labels), entry)]
            if name not in self._frames:
                with self._source.at((*path, "xyz")):
                    frame = self._frames[name] = parse_xyz(read_text(self._folder / name) if entry.xyz else text)
                self.notes += [f"{name}: {own}" for own in frame.notes]
                self.doubts += [f"{name}: {own}" for own in frame.warnings]
        except LineError as error:
            if entry.xyz is None:
                raise self._source.error((*path, "geometry"), str(error), error.offset) from None
            raise self._source.error((*path, "xyz"), f"{name}, line {error.offset + 1}: {error}") from None
        frame = self._frames[name]
        if max(entry.atoms, default=0) > len(frame.atoms):
            raise self._source.error((*path, "atoms"), f"{quoted(name)} has only {len(frame.atoms)} atoms")
        units = frame.units or ("angstrom" if entry.xyz else self._keys.units)
        pieces = [[frame.atoms[k - 1] for k in entry.atoms] or frame.atoms]
        if entry.split and len(pieces[0]) <= MOST_ATOMS:
            pieces = _molecules(pieces[0], BOHR if units == "bohr" else 1.0)
            self.notes.append(
                f"{name} is split into {', '.join(map(formula, pieces[:12]))}{', ...' * (len(pieces) > 12)}"
            )
        if len(pieces[0]) == len(frame.atoms):
            entry = self._with_state(name, frame, entry)
        self._labels += [atom.symbol.lower() for own in pieces for atom in own]
        scale = 1.0 if units == self._keys.units else BOHR if units == "bohr" else 1 / BOHR
        return [([atom.scaled(scale) for atom in own], entry) for own in pieces]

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
            self.notes.append(f"{name}: {said} from its comment line")
        return entry.model_copy(update=taken)

    def _check_parts(self, name: str, parts: list[Fragment]) -> None:
        """What a file states is of all its atoms, so it can only be compared."""
        frame = self._frames[name]
        whole = sum(len(own.atoms) for own in parts) == len(frame.atoms)
        if frame.charge not in (None, charge := sum(own.charge for own in parts)) and (whole or frame.charge):
            self.doubts.append(
                f"{name} has the charge {frame.charge}, and the fragments from it add up to {charge}; give each its "
                "`atoms` and `charge`"
            )
        elif whole and frame.multiplicity not in (None, high_spin(parts), *self._keys.xr.multiplicity):
            self.doubts.append(
                f"{name} has the multiplicity {frame.multiplicity}, and the fragments from it make {high_spin(parts)}; "
                "give each its `multiplicity`, or set xr.multiplicity"
            )


def _molecules(atoms: list[Atom], angstroms: float) -> list[list[Atom]]:
    radii = {symbol: BONDED * covalent_radius(symbol) / angstroms for symbol in {atom.symbol for atom in atoms}}
    parts = connected_parts(next(placed([Body(tuple(atoms))], {})), [radii[atom.symbol] for atom in atoms])
    return [[atoms[k] for k in own] for own in parts]
