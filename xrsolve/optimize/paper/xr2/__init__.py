"""XR2: many fragments, with one space of states each, that interact as they would in isolated pairs.

Leaving out the terms on three and four fragments makes the cost grow as the cube of their number. The energy is no
better than the plain sum of the pairs' energies, so XR2 is for those who want one wave function of the whole system.

Read the files in this order:

    hamiltonian  the fragments' energies and the pairs' interactions
    fci          the lowest root over all products, to check the next on a few fragments
    ccsd         coupled cluster with single and double excitations of whole fragments
"""
