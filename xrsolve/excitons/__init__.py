"""The exciton Hamiltonian of an aggregate, summed from the effective Hamiltonians of small groups of its molecules.

The model space is spanned by products: one molecule or two are excited or ionized, and all others are in their ground
states. The ground state is kept apart in every group, so that its energy adds up and all other energies count from it.
All numbers are in atomic units.

Read the files in this order:

    lattice.py      the numbers of a crystal's sites and matrix elements; an aggregate is the case of one cell
    basis.py        the products, and the manifolds of one charge and spin into which they fall
    molecule.py     the states of one molecule, of which the products are made
    choice.py       how many of those states a model needs
    group.py        a few molecules solved by XR, and reduced to an effective Hamiltonian over their products
    resonance.py    that reduction, and what it does where a product is resonant with a state outside the model
    aggregate.py    the sum over the groups, and its lowest eigenstates
    coulomb.py      the Coulomb terms between molecules that are too far apart to share a group
    ewald.py        their sums over an infinite lattice
    classical.py    how such terms, and those of `xrsolve.polarization`, enter the Hamiltonian
"""
