"""The polarization of all molecules by each other, as a classical model whose only input is their computed response.

A molecule answers a potential by moving charge between its atoms and by inducing dipoles on them. That response is a
sum of independent *modes*, each a pattern of atomic charges and dipoles of unit stiffness: in a potential with which
a mode has the energy phi, it takes the amplitude -phi, and lowers the energy by phi^2 / 2.

    response.py    a molecule's modes, from coupled Hartree-Fock
    held.py        the modes that a dressed group holds of a molecule already
    induction.py   the energies of densities among the modes of all molecules, less what the groups hold
    crystal.py     the same in an infinite crystal, together with its Coulomb sums
"""
