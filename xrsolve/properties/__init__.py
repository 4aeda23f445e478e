"""What follows from the energies and states of a solved system. Everything is in atomic units.

There are three independent topics. Read the files of each in this order.

What a root is:

    dipole.py            dipoles, transition dipoles and oscillator strengths
    irreps.py            the label of each root in the point group
    multiplets.py        an isolated fragment's eigenstates, with names like S1 and T1
    character.py         the roots in terms of products of those states
    couplings.py         the diabatic Hamiltonian over those products

Magnetism, which uses the effective Hamiltonian of `couplings.py`:

    exchange.py          J of two open shells, from the energies of their total spins
    heisenberg.py        J of any number of open shells, and the spin ladder that follows
    double_exchange.py   B and J of two centres that share an electron

A scan's vibrations:

    potential.py         a potential for all distances from a few points
    vibration.py         its bound levels, and how far to trust them
"""
