"""The molecules of a file that is no crystal, and the charges of its parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from xrsolve.deck.connectivity import MOST_ATOMS, AtomPair, bonds_of, connected_parts, neighbour_lists
from xrsolve.deck.placement import Body, placed
from xrsolve.deck.structures.frame import Frame, whole_charge
from xrsolve.deck.structures.ions import Charge, charges_of, stated_charges


class _Molecule(NamedTuple):
    number: int
    size: int  # in atoms
    charge: Charge


class FiniteStructure:
    """The bonds, molecules and charges of a frame whose unit of length is so many `angstroms`. Atoms count from 0."""

    def __init__(self, frame: Frame, angstroms: float) -> None:
        self._frame = frame
        self._symbols = [atom.symbol for atom in frame.atoms]
        in_angstrom = Body(tuple(atom.scaled(angstroms) for atom in frame.atoms))
        self._positions = next(placed([in_angstrom], {}))

    def molecules_among(self, atoms: Sequence[int]) -> list[list[int]]:
        """The molecules that these atoms form by themselves."""
        if list(atoms) == list(range(len(self._symbols))):
            bonds = self._bonds
        else:
            bonds = bonds_of([self._symbols[k] for k in atoms], [self._positions[k] for k in atoms])
        return [[atoms[k] for k in molecule] for molecule in connected_parts(len(atoms), bonds)]

    def charge_of(self, atoms: Sequence[int]) -> Charge:
        """The charge of some atoms: that of their molecules if those are whole, and else the sum of formal charges."""
        if len(self._symbols) <= MOST_ATOMS:
            molecules = dict.fromkeys(self._molecule_of[k] for k in atoms)
            if sum(molecule.size for molecule in molecules) == len(atoms):
                return _total_charge([molecule.charge for molecule in molecules])
        atom_charges = self._frame.atom_charges
        if atom_charges and all(charge == round(charge) for charge in atom_charges):
            return Charge(whole_charge(atom_charges[k] for k in atoms) or 0, "atoms")
        return Charge()

    @cached_property
    def _bonds(self) -> list[AtomPair]:
        return bonds_of(self._symbols, self._positions)

    @cached_property
    def _molecule_of(self) -> dict[int, _Molecule]:
        """The molecule that each atom belongs to."""
        frame = self._frame
        molecules = connected_parts(len(self._symbols), self._bonds)
        charges = stated_charges(molecules, frame.atom_charges, frame.unpaired)
        if (frame.multiplicity or 1) == 1 or any(frame.unpaired):  # else the file means radicals, but not which
            neighbours = neighbour_lists(len(self._symbols), self._bonds)
            totals = [frame.charge or 0]
            if frame.atom_charges:  # their sum may lack some: many a PDB file marks only the charges of single ions
                totals.append(0)
            charges = charges_of(self._symbols, neighbours, molecules, charges, totals, in_crystal=False)
        return {k: _Molecule(m, len(atoms), charges[m]) for m, atoms in enumerate(molecules) for k in atoms}


def _total_charge(charges: list[Charge]) -> Charge:
    """The charge of several molecules with their spins aligned. Its source and doubt are the most telling one's."""
    most_telling = max(charges, key=lambda charge: (bool(charge.doubt), bool(charge.value)))
    unpaired = sum((charge.multiplicity or 1) - 1 for charge in charges)
    total = sum(charge.value for charge in charges)
    return replace(most_telling, value=total, multiplicity=unpaired + 1 if unpaired else None)
