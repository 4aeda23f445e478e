"""The charge and the dipole of the electrons within each atom's cell, as one-electron operators.

The cells are Becke's, which part all space smoothly among the atoms (J. Chem. Phys. 88, 2547, 1988). Unlike Mulliken's
shares of the basis functions, they keep their meaning in a diffuse basis.
"""

import numpy as np
from pyscf.dft import gen_grid, numint

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.numerics.arrays import Array

GRID_LEVEL = 3  # PySCF's default, on which a polarizability errs by under a thousandth


def cell_operators(molecule: Molecule, left: Array, right: Array) -> Array:
    """The integrals <p| w_A (1, x, y, z) |q> as [atom A, moment, p, q], with the position counted from the atom.

    w_A is the weight of the atom's cell. The orbitals p and q are those of `left` and `right`, [basis function,
    orbital].
    """
    mole = bare_mole(molecule)
    grids = gen_grid.Grids(mole).set(level=GRID_LEVEL)
    points, weights = grids.get_partition(mole, concat=False)
    norms = norms_of(mole)[:, None]
    operators = np.empty((mole.natm, 4, left.shape[1], right.shape[1]))
    for atom, nucleus in enumerate(molecule.coordinates):
        functions = numint.eval_ao(mole, points[atom])
        on_left, on_right = functions @ (left / norms), functions @ (right / norms)
        moments = weights[atom] * np.vstack([np.ones(len(functions)), (points[atom] - nucleus).T])
        operators[atom] = [(on_left.T * moment) @ on_right for moment in moments]
    return operators
