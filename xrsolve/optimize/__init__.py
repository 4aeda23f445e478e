"""The solvers that choose the states of each fragment, and find the roots over the products of those states.

`solve.solve` takes a `Problem` and returns a `Solution`. The default solver is in `residual/`, and those of the paper
are in `paper/`.
"""
