"""Decks of one molecule that is cut into fragments, with dynamic correlation."""


def molecule(geometry, select, multiplicity=1, charge=0, **space):
    """The keys of a molecule whose active orbitals are chosen by `select` from its SCF, and are not optimized."""
    space = {"select": select, "optimize": False, **space}
    return {"geometry": geometry, "charge": charge, "multiplicity": multiplicity, "active_space": space}


def deck_for(whole, *atoms, basis="6-31g", **keys):
    """The molecule cut into fragments that have these atoms, or without any as one separate fragment."""
    parts = (
        {"whole": whole, "fragments": [{"atoms": numbers} for numbers in atoms]} if atoms else {"fragments": [whole]}
    )
    return {"basis": basis, "integrals": "pyscf", "dynamic_correlation": True, **parts, **keys}
