"""The molecules of a file that is no crystal, and the charges of its parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from xrsolve.deck.connectivity import MOST_ATOMS, AtomPair, bonds_of, connected_parts, neighbour_lists
from xrsolve.deck.placement import Body, placed
from xrsolve.deck.structures.frame import Frame, whole_charge
from xrsolve.deck.structures.ions import Charge, charges_of, stated_charges


class FiniteStructure:
    """A structure whose lengths are in units of so many `angstroms`. Atoms count from 0."""

    def __init__(self, frame: Frame, angstroms: float) -> None:
        self._frame = frame
        self._symbols = [atom.symbol for atom in frame.atoms]
        self._positions = next(placed([Body(tuple(atom.scaled(angstroms) for atom in frame.atoms))], {}))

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
            molecules = {self._molecule_of[k][0]: self._molecule_of[k][1:] for k in atoms}.values()
            if sum(size for size, _ in molecules) == len(atoms):
                charges = [charge for _, charge in molecules]
                telling = max(charges, key=lambda charge: (bool(charge.doubt), bool(charge.value)))
                unpaired = sum((charge.multiplicity or 1) - 1 for charge in charges)
                total = sum(charge.value for charge in charges)
                return replace(telling, value=total, multiplicity=unpaired + 1 if unpaired else None)
        of_atoms = self._frame.atom_charges
        if of_atoms and all(charge == round(charge) for charge in of_atoms):
            return Charge(whole_charge(of_atoms[k] for k in atoms) or 0, "atoms")
        return Charge()

    @cached_property
    def _bonds(self) -> list[AtomPair]:
        return bonds_of(self._symbols, self._positions)

    @cached_property
    def _molecule_of(self) -> dict[int, tuple[int, int, Charge]]:
        """For each atom, the number, size and charge of its molecule."""
        frame, count = self._frame, len(self._symbols)
        molecules = connected_parts(count, self._bonds)
        charges = stated_charges(molecules, frame.atom_charges, frame.unpaired)
        if (frame.multiplicity or 1) == 1 or any(frame.unpaired):  # else the file means radicals, but not which
            neighbours = neighbour_lists(count, self._bonds)
            # The sum of the atoms' charges may lack some: many a PDB file marks only those of single ions.
            totals = [frame.charge or 0, *[0] * bool(frame.atom_charges)]
            charges = charges_of(self._symbols, neighbours, molecules, charges, totals, in_crystal=False)
        return {k: (m, len(molecule), charges[m]) for m, molecule in enumerate(molecules) for k in molecule}
