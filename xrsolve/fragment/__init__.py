"""One fragment: its determinants, its states, and the matrices of operators between those states.

A *sector* is a pair (alpha electrons, beta electrons), and so fixes a fragment's charge and spin projection. A *state*
is a CI vector over the determinants of one sector. A *family* of operators, such as all c_p a_q, is told apart by one
compound index, the *label*. The *mirror* of anything is its image when alpha and beta are exchanged. A *kernel* is a
compiled function, which takes plain arrays.

Read in this order:

    strings.py        occupation strings of one spin, and what creators and annihilators do to them
    determinants.py   sectors, irreps, and the order in which a CI vector holds its determinants
    states.py         sets of CI vectors, and their linear algebra
    spin.py           S+, S- and the projection on one total spin
    space.py          the states that a fragment brings to the XR model, in all sectors
    blocks.py         a family's matrices between two sets of states, without what symmetry forbids
    operators.py      the families of operators, and how they act on states
    tables.py         a family's matrices in all sectors as one array, and their sums with integrals
    matrices.py       the cache of all matrices between two spaces
    eigenstates.py    the lowest eigenstates of one total spin
    fci.py            the full CI of the isolated fragment
    densities.py      reduced density matrices

Only the speed of `operators.py` depends on the last two, which can be left for a second reading:

    routes.py         how a family is laid out for the compiled loop
    kernels.py        that loop
"""
