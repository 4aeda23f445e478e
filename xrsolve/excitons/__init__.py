"""The exciton Hamiltonian of an aggregate, summed from the effective Hamiltonians of small groups of its molecules.

The ground state is kept apart in every group, so that its energy adds up and all other energies count from it.
`basis.py` has the model space, `group.py` solves a group, and `aggregate.py` sums them.
"""
