"""SDF and MOL files. They are read by RDKit, which is imported only for such a file."""

import re

from xrsolve.deck.elements import mass_of
from xrsolve.deck.structures.frame import Frame, atom_at, chosen_frame


def parse_sdf(text: str, number: int | None) -> Frame:
    """The file's record with this number, from 1, with its atoms' formal charges and unpaired electrons."""
    from rdkit import Chem, rdBase

    records = [record for record in re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE) if record.strip()]
    record, warnings = chosen_frame(records, number)
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(record, sanitize=False, removeHs=False, strictParsing=False)
        if molecule is None or not molecule.GetNumAtoms():
            raise ValueError("it looks like SDF or MOL, but its atoms and bonds cannot be read; is it truncated?")
        molecule.UpdatePropertyCache(strict=False)
    listed = list(molecule.GetAtoms())
    atoms = []
    for atom, position in zip(listed, molecule.GetConformer().GetPositions()):
        mass = mass_of(f"{atom.GetSymbol()}{atom.GetIsotope()}") if atom.GetIsotope() else None
        atoms.append(atom_at(atom.GetSymbol(), position, mass))
    missing = sum(atom.GetNumImplicitHs() for atom in listed if atom.GetAtomicNum() > 1)
    if missing and molecule.GetNumBonds():
        warnings += (f"its bonds leave {missing} hydrogens missing, which have no coordinates; add them",)
    if record.split("\n")[1][20:22] == "2D" and not molecule.GetConformer().Is3D():
        warnings += ("it is marked as a 2D drawing, whose lengths and angles are not the molecule's; use a 3D file",)
    charges = tuple(atom.GetFormalCharge() for atom in listed)
    unpaired = tuple(atom.GetNumRadicalElectrons() for atom in listed)
    multiplicity = sum(unpaired) + 1 if any(unpaired) else None
    return Frame(atoms, "angstrom", sum(charges), multiplicity, (), warnings, charges, unpaired)
