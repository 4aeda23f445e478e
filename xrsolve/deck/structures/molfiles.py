"""SDF, MOL and MOL2 files, read by RDKit, which is imported only then."""

import re
from dataclasses import replace
from typing import Any

from xrsolve.deck.elements import mass_of
from xrsolve.deck.structures.frame import Frame, atom_at, chosen_frame


def parse_sdf(text: str, number: int | None) -> Frame:
    from rdkit import Chem, rdBase

    records = [record for record in re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE) if record.strip()]
    record, warnings = chosen_frame(records, number)
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(record, sanitize=False, removeHs=False, strictParsing=False)
        frame = _frame(molecule, "SDF or MOL", warnings)
        molecule.UpdatePropertyCache(strict=False)
    atoms, has_bonds = molecule.GetAtoms(), molecule.GetNumBonds() > 0
    if has_bonds and (missing := sum(atom.GetNumImplicitHs() for atom in atoms if atom.GetAtomicNum() > 1)):
        warnings += (f"its bonds leave {missing} hydrogens missing, which have no coordinates; add them",)
    if record.split("\n")[1][20:22] == "2D" and not molecule.GetConformer().Is3D():
        warnings += ("it is marked as a 2D drawing, whose lengths and angles are not the molecule's; use a 3D file",)
    charges = tuple(atom.GetFormalCharge() for atom in atoms)
    unpaired = sum(atom.GetNumRadicalElectrons() for atom in atoms)
    multiplicity = unpaired + 1 if unpaired else None
    return replace(frame, charge=sum(charges), multiplicity=multiplicity, warnings=warnings, formal_charges=charges)


def parse_mol2(text: str, number: int | None) -> Frame:
    """The charge is the sum of the partial charges, if that is a whole number."""
    from rdkit import Chem, rdBase

    record, warnings = chosen_frame(re.split(r"^(?=@<TRIPOS>MOLECULE)", text, flags=re.MULTILINE)[1:], number)
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMol2Block(record + "\n", sanitize=False, removeHs=False, cleanupSubstructures=False)
    frame = _frame(molecule, "MOL2", warnings)
    total = sum(float(atom.GetPropsAsDict().get("_TriposPartialCharge", 0.0)) for atom in molecule.GetAtoms())
    return replace(frame, charge=round(total) or None if abs(total - round(total)) < 0.1 else None)


def _frame(molecule: Any, name: str, warnings: tuple[str, ...]) -> Frame:
    if molecule is None or not molecule.GetNumAtoms():
        raise ValueError(f"it looks like {name}, but its atoms and bonds cannot be read; is it truncated?")
    atoms = []
    for atom, position in zip(molecule.GetAtoms(), molecule.GetConformer().GetPositions()):
        symbol, nucleons = atom.GetSymbol(), atom.GetIsotope()
        atoms.append(atom_at(symbol, position, mass_of(f"{symbol}{nucleons}") if nucleons else None))
    return Frame(atoms, "angstrom", warnings=warnings)
