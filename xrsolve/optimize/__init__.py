"""The solvers that choose the states of each fragment, and find the roots over the products of those states.

`solve.solve` takes a `Problem` and returns a `Solution`. The default solver is in `residual/`, and those of the paper
are in `paper/`.

The *deck* is the user's input. A fragment state's *weight* is its probability in the roots, and the *filter* is the
least weight that a state must have to be kept. `xrsolve.xr` explains the other words. Read in this order:

    problem, solve              what a solver is given and returns, and which solver is called
    start, filter               the first states of each fragment, and which states are kept
    residual/                   the default solver
    full/                       its stand-in for small systems, which takes the states from the whole system's FCI
    strategy, memory            which of their algorithms suit a problem, and what they need
    alone, targets, shared      one fragment; following given states; several total spins in turn
    partition                   fragments that are subsets of one set of orthonormal orbitals
"""
