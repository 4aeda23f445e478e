"""The paper's solvers and XR2, kept working beside the main path.

The paper is M. Bauer, P. Norman, A. Dreuw and A. D. Dutoi, Optimization of Fragment State Spaces within the Excitonic
Renormalization Framework. Its solvers find the states of a pair of fragments, over the fragments' own, overlapping
orbitals. They are here to reproduce its results. The default solver, in `xrsolve.optimize.residual`, is faster and
uses nothing from this package.

Read `xrsolve.xr` first, and then the files in this order:

    optimal    the best possible states, taken from the pair's full CI vector: the yardstick for the others
    sweep      the solver: offer the fragments determinants and gradients, solve XR[0], and filter
    gradients  the derivatives of the energy by one fragment's states
    screening  the determinants that are offered, and their order
    xr2        a package of its own: many fragments, with the interactions of isolated pairs
"""
