"""The solver for systems so small that their full CI (FCI) costs less than a search for the fragments' states.

It finds the roots over all determinants of the whole system, and takes each fragment's states from their reduced
densities. Its solution is of the same kind as the residual solver's, and the filter means the same.

    solver          the steps: solve, filter, and solve again
    determinants    the whole system's determinants as products of the fragments' determinants
    states          the fragments' natural states, from vectors over those determinants
    block           H among the determinants of one irrep, with its guesses and its preconditioner
    roots           the lowest roots of all irreps, or those that are most like given vectors
"""
