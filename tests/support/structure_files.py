"""Made-up molecules, written as the structure files of other programs, and what xrsolve reads from those."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from systems import deck_of

from xrsolve.deck.geometry import BOHR
from xrsolve.deck.reader import read_deck

MONOCLINIC = (12.9, 13.6, 11.1, 90, 98.5, 90)
TRICLINIC = (10.2, 10.9, 11.5, 84, 97, 101)
P21N = ("x,y,z", "-x+1/2,y+1/2,-z+1/2", "-x,-y,-z", "x+1/2,-y+1/2,z+1/2")

TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def ring(count, radius, phase=0.0, height=0.0):
    """The corners of a regular polygon about the z axis."""
    angles = np.radians(phase) + 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)])


def centred(centre, ligand, corners):
    """A central atom with a ligand at each corner. Like all molecules here, it is a list of (symbol, position)."""
    return [(centre, np.zeros(3)), *((ligand, corner) for corner in corners)]


def molecule(symbols, positions):
    return list(zip(symbols.split(), np.array(positions, float)))


WATER = molecule("O H H", [[0, 0, 0], [0.78, 0, 0.6], [-0.78, 0, 0.6]])
FORMALDEHYDE = molecule("C O H H", [[0, 0, 0], [0, 0, 1.21], [0.94, 0, -0.56], [-0.94, 0, -0.56]])
ETHYLENE = molecule("C H H", [[0.667, 0, 0], [1.24, 0.93, 0], [1.24, -0.93, 0]])
ETHYLENE += [(symbol, -position) for symbol, position in ETHYLENE]
METHYL = centred("C", "H", ring(3, 1.09))
CHLOROMETHANE = [*centred("C", "H", 1.1 * TETRAHEDRON[1:]), ("Cl", 1.78 * TETRAHEDRON[0])]
AMMONIUM = centred("N", "H", 1.02 * TETRAHEDRON)
SULFATE = centred("S", "O", 1.48 * TETRAHEDRON)
NITRATE = centred("N", "O", ring(3, 1.25))
FORMATE = molecule("C H O O", [[0, 0, 0], [0, 0, -1.1], [1.12, 0, 0.56], [-1.12, 0, 0.56]])
PYRIDINIUM = molecule("N C C C C C H H H H H H", [*ring(6, 1.37), *ring(6, 2.46)])


def atom(symbol):
    return [(symbol, np.zeros(3))]


def vectors_of(cell):
    """The cell's vectors as rows, with a along x and b in the xy plane."""
    alpha, beta, gamma = np.cos(np.radians(cell[3:]))
    return np.linalg.cholesky(np.outer(cell[:3], cell[:3]) * [[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])


def moved(atoms, shift=(0, 0, 0), seed=None):
    """The atoms, turned at random if there is a seed, and then shifted."""
    turn = np.eye(3) if seed is None else Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3)).as_matrix()
    return [(symbol, position @ turn + shift) for symbol, position in atoms]


def sites(atoms, centre, cell=MONOCLINIC, seed=1, more="", decimals=6):
    """A CIF's rows for a molecule at a fractional `centre`: label, type symbol, x, y, z and `more`."""
    fractions = [position @ np.linalg.inv(vectors_of(cell)) + centre for _, position in moved(atoms, seed=seed)]
    return [
        f"{symbol}{k} {symbol} {' '.join(f'{x:.{decimals}f}' for x in place)} {more}"
        for k, ((symbol, _), place) in enumerate(zip(atoms, fractions), 1)
    ]


def typed_cif(rows, group="P 21/n", cell=MONOCLINIC, operations=(), columns="", **items):
    """A CIF whose rows have type symbols, as `sites` writes them. Further `items` are named by their tags."""
    names = [f"length_{axis}" for axis in "abc"] + [f"angle_{angle}" for angle in ("alpha", "beta", "gamma")]
    items |= {f"cell_{name}": value for name, value in zip(names, cell)}
    items |= {"symmetry_space_group_name_H-M": group} if group else {}
    lines = ["data_test", *(f"_{name} '{value}'" for name, value in items.items())]
    lines += ["loop_", "_symmetry_equiv_pos_as_xyz", *(f"'{triplet}'" for triplet in operations)] * bool(operations)
    lines += ["loop_", *(f"_atom_site_{n}" for n in f"label type_symbol fract_x fract_y fract_z {columns}".split())]
    return "\n".join([*lines, *rows, ""])


def pdb(atoms, names=None, residue=1, residue_name="MOL", location=" ", charges=None):
    """A PDB file's records. With `names`, which start in column 13, there is no column of elements."""
    lines = []
    for k, (symbol, (x, y, z)) in enumerate(atoms):
        name, element = (names[k], "") if names else (f" {symbol}{k}", symbol.upper())
        lines.append(
            f"HETATM{k + 1:5} {name:<4}{location}{residue_name:<4}A{residue:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
            f"{element:>12}{(charges or {}).get(k, '')}\n"
        )
    return "".join(lines)


def cryst1(cell, group="P 1"):
    return "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} {:<11}   1\n".format(*cell, group)


def xyz(atoms, comment=""):
    return "\n".join([str(len(atoms)), comment, *(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in atoms), ""])


def mol2(atoms, types=None, charges=None, more=""):
    rows = [
        f"{k + 1} {symbol}{k} {x} {y} {z} {types[k] if types else symbol} 1 MOL {charges[k] if charges else 0}"
        for k, (symbol, (x, y, z)) in enumerate(atoms)
    ]
    return "\n".join(
        ["@<TRIPOS>MOLECULE", "7", f"{len(atoms)} 0", "SMALL", "USER_CHARGES", "@<TRIPOS>ATOM", *rows, more]
    )


def deck_from(folder, text, *entries, **keys):
    """The deck whose entries, or whose one entry with these keys, name a file with this text."""
    (folder / "file").write_text(text)
    return read_deck(deck_of("sto-3g", *({"structure": str(folder / "file"), **entry} for entry in entries or [keys])))


def contents(deck):
    """How many fragments there are of each formula, with the charge after it if there is one."""
    return dict(Counter(f"{f.name} {f.charge:+}" if f.charge else f.name for f in deck.fragments))


def angstroms(deck):
    """The positions of each fragment's atoms, in ångström."""
    return [np.array(positions) * BOHR for positions in deck.positions()]


def shape(positions):
    """The sorted interatomic distances, which congruent molecules share."""
    return np.sort(pdist(positions))


def is_warned(deck, phrase):
    return any(phrase in warning for warning in deck.warnings())


# One water molecule in every format.
WATER_POSITIONS = np.array([[0.1, 0.2, 0.3], [0.857, 0.2, 0.887], [-0.657, 0.2, 0.887]])


def sdf(symbols="OHH", positions=WATER_POSITIONS, bonds=((1, 2), (1, 3)), kind="3D", more=""):
    """One record of an SDF file, whose title looks like the first line of an XYZ file."""
    atoms = "".join(f"{x:10.4f}{y:10.4f}{z:10.4f} {s:<3} 0  0\n" for s, (x, y, z) in zip(symbols, positions))
    listed = "".join(f"{i:3}{j:3}  1  0\n" for i, j in bonds)
    counts = f"{len(symbols):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000"
    return f"12\n{kind:>22}\n\n{counts}\n{atoms}{listed}{more}M  END\n$$$$\n"


def water_pdb(symbols="OHH", positions=WATER_POSITIONS, places="   "):
    """The PDB records of one water residue, with an alternative location for each atom in `places`."""
    return "".join(
        f"HETATM{k:5}  {s}{k} {place}HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {s}\n"
        for k, (s, (x, y, z), place) in enumerate(zip(symbols, positions, places), 1)
    )


def cif(sites, group="_symmetry_space_group_name_H-M 'P 1 21/c 1'", cell=(6, 7, 8, 90, 100, 90), columns=""):
    """A CIF whose `sites` have a label and x, y, z, but no type symbol. `group` is its text about symmetry."""
    keys = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{a}" for a in ("alpha", "beta", "gamma")]
    lines = ["# made up", "data_test", group, *(f"{key} {value}" for key, value in zip(keys, cell)), "loop_"]
    lines += [f"_atom_site_{name}" for name in f"label fract_x fract_y fract_z {columns}".split()]
    return "\n".join([*lines, *sites, ""])


WATER_ROWS = [f"{s} {x} {y} {z}" for s, (x, y, z) in zip("OHH", WATER_POSITIONS)]
FORMATS = {
    "sdf": sdf(),
    "v3000": "\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\nM  V30 COUNTS 3 2 0 0 0\n"
    + "M  V30 BEGIN ATOM\n"
    + "".join(f"M  V30 {k} {row} 0\n" for k, row in enumerate(WATER_ROWS, 1))
    + "M  V30 END ATOM\nM  V30 BEGIN BOND\nM  V30 1 1 1 2\nM  V30 2 1 1 3\nM  V30 END BOND\nM  V30 END CTAB\nM  END\n",
    "mol2": "# water\n@<TRIPOS>MOLECULE\nwater\n3 2\nSMALL\nNO_CHARGES\n\n@<TRIPOS>ATOM\n"
    + "".join(f"{k} {row} {kind}\n" for k, (row, kind) in enumerate(zip(WATER_ROWS, ("O.3", "H", "H")), 1))
    + "@<TRIPOS>BOND\n1 1 2 1\n2 1 3 1",
    "pdb": "COMPND    WATER\n" + water_pdb() + "END\n",
    "gaussian": "%chk=a\n#p hf/sto-3g\n opt\n\nwater\n\n0 1\n" + "\n".join(WATER_ROWS) + "\n\n1 2 1.0\n",
    "oniom": "# oniom\n\nt\n\n0,1 0,1\n" + "\n".join(f"{r[0]}(Fragment=1, Spin=0) -1{r[1:]} H" for r in WATER_ROWS),
    "z-matrix": "# hf units=au\n\nt\n\n0 1\nO\nH 1 R\nH 1 r 2 A\n Variables:\n"
    + f"r={np.hypot(0.757, 0.587) / BOHR}\n Constants:\na {2 * np.degrees(np.arctan2(0.757, 0.587))}\n",
    "wrapped": '3\nLattice="4 0 0 1 4 0 0 0 5"\n' + "\n".join([*WATER_ROWS[:2], "H 3.343 0.2 5.887"]),
}
# The sites of an ethylene on an inversion centre, in the default cell of `cif`.
HALF_ETHYLENE = ["C1 0.1112(3) 0.0100 0.0", "H1 0.19 0.12 0.0", "H2 0.21 -0.09 0.0"]
